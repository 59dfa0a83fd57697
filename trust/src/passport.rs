//! Verifies the SIP Identity header (RFC 8224), whose signed token is called a PASSporT. It is
//! checked against configured certificates only, and the URI in its `info` parameter is never
//! fetched. The token vouches for From, To and the time but not for the body, so the caller must
//! refuse one that has been used before.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use capcast_protocol::sip::{Name, Params, Request, canonical_identity};
use jiff::Timestamp;
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use simd_json::prelude::*;

use crate::Trust;
use crate::certificates::parse;

pub const FRESHNESS_SECONDS: i64 = 60;
const MOST_HEADERS: usize = 4;
const LONGEST_TOKEN_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PassportError {
    #[error("the Identity header is malformed, is not ES256, or is not for this From and To")]
    Invalid,
    #[error("the Identity header was made more than {FRESHNESS_SECONDS} seconds from now")]
    Stale,
    #[error("the Identity header is not signed by a certificate that is trusted for this identity")]
    Untrusted,
}

/// An outcome for each header of the baseline kind. A valid one gives what stands for it in a
/// record of those used: half of its signature, since the other half can be altered without the
/// key.
pub fn verify(
    request: &Request,
    trust: &Trust,
    now: Timestamp,
) -> Vec<Result<[u8; 32], PassportError>> {
    let headers = request
        .message
        .all(Name::Identity)
        .map(Params::split_off)
        .filter(|(_, params)| params.get("ppt").is_none());
    headers
        .take(MOST_HEADERS)
        .map(|(token, params)| verify_one(request, token, params, trust, now))
        .collect()
}

fn verify_one(
    request: &Request,
    token: &str,
    params: Params,
    trust: &Trust,
    now: Timestamp,
) -> Result<[u8; 32], PassportError> {
    let (signed, signature) = token
        .rsplit_once('.')
        .filter(|_| token.len() <= LONGEST_TOKEN_BYTES)
        .ok_or(PassportError::Invalid)?;
    let signed = if signed == "." {
        rebuild(request, params).ok_or(PassportError::Invalid)?
    } else {
        signed.to_owned()
    };
    let issued = issue_time(request, &signed).ok_or(PassportError::Invalid)?;
    if now.as_second().abs_diff(issued) > FRESHNESS_SECONDS as u64 {
        return Err(PassportError::Stale);
    }
    let signature = URL_SAFE_NO_PAD
        .decode(signature.trim_end_matches('='))
        .map_err(|_| PassportError::Invalid)?;
    let has_signed = |certificate| {
        let key = parse(certificate)
            .map(|parsed| parsed.public_key().subject_public_key.data.to_vec())
            .unwrap_or_default();
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key)
            .verify(signed.as_bytes(), &signature)
            .is_ok()
            && trust.check(certificate, &[], now).is_ok()
    };
    signature
        .first_chunk()
        .copied()
        .filter(|_| trust.certificates().iter().any(has_signed))
        .ok_or(PassportError::Untrusted)
}

/// The kind of claim that stands for a URI, and its value (§8).
fn claim(uri: &str) -> Option<(&'static str, String)> {
    let identity = canonical_identity(uri)?;
    Some(
        identity
            .strip_prefix("tel:")
            .map_or_else(|| ("uri", identity.clone()), |number| ("tn", number.to_owned())),
    )
}

/// The header and claims that the compact form leaves out (§4.1, RFC 8225 §9).
fn rebuild(request: &Request, params: Params) -> Option<String> {
    let quoted = |text: &str| simd_json::OwnedValue::from(text).encode();
    let info = quoted(params.get("info")?.trim_matches(['<', '>']));
    let issued =
        jiff::fmt::rfc2822::parse(request.message.get(Name::Date)?).ok()?.timestamp().as_second();
    let ((from_kind, from), (to_kind, to)) = (claim(request.from.uri)?, claim(request.to.uri)?);
    let (from, to) = (quoted(&from), quoted(&to));
    let header = format!(r#"{{"alg":"ES256","typ":"passport","x5u":{info}}}"#);
    let claims = format!(
        r#"{{"dest":{{"{to_kind}":[{to}]}},"iat":{issued},"orig":{{"{from_kind}":{from}}}}}"#
    );
    Some([header, claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join("."))
}

/// `iat`, if the token is a PASSporT for this request.
fn issue_time(request: &Request, signed: &str) -> Option<i64> {
    let json = |part: &str| {
        simd_json::to_owned_value(&mut URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()?)
            .ok()
    };
    let (header, claims) =
        signed.split_once('.').and_then(|(header, claims)| json(header).zip(json(claims)))?;
    let ((from_kind, from), (to_kind, to)) = (claim(request.from.uri)?, claim(request.to.uri)?);
    let fits = (header.get_str("alg"), header.get_str("typ"), header.get("ppt"))
        == (Some("ES256"), Some("passport"), None)
        && claims.get("orig")?.get_str(from_kind)? == from
        && claims
            .get("dest")?
            .get_array(to_kind)?
            .iter()
            .any(|listed| listed.as_str() == Some(&to));
    claims.get_i64("iat").filter(|_| fits)
}
