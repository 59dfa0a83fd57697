//! Verifies and makes the enveloped XML signatures on alerts. This is the only module that uses
//! `xml-sec`.
//!
//! When verifying, that library is asked one thing: whether a signature is right for a given key.
//! Which keys are trusted, and whether the whole alert is covered, is decided here.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use capcast_protocol::text::excerpt;
use capcast_protocol::xml::{self, SIGNATURE_NAMESPACE};
use jiff::Timestamp;
use roxmltree::Node;
use rustls::pki_types::PrivateKeyDer;
use xml_sec::c14n::{C14nAlgorithm, C14nMode};
use xml_sec::policy::VerificationPolicy;
use xml_sec::xmldsig::{
    DigestAlgorithm, DsigStatus, ENVELOPED_SIGNATURE_URI, EcdsaP256SigningKey, EcdsaP384SigningKey,
    ReferenceBuilder, RsaSigningKey, SignContext, SignatureAlgorithm, SignatureBuilder, SigningKey,
    Transform, VerificationKey, VerifyContext, X509CertificateKeyInfoWriter,
};

use crate::certificates::parse;
use crate::{Certificate, Credential, Trust, Untrusted};

const MOST_SIGNATURES: usize = 4;
const MOST_EMBEDDED_CERTIFICATES: usize = 8;
const CANONICALIZATIONS: [&str; 3] = [
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/2006/12/xml-c14n11",
    "http://www.w3.org/2001/10/xml-exc-c14n#",
];

/// Later variants came closer to a valid signature, and are the ones reported.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum SignatureError {
    #[error("the alert is not signed")]
    Unsigned,
    #[error("the signer is not trusted: {0}")]
    Untrusted(Untrusted),
    #[error("the signature cannot be checked: {0}")]
    Unreadable(String),
    #[error(
        "the signature does not cover the whole alert: it needs one Reference, with an empty URI and no filter"
    )]
    Partial,
    #[error("the signature uses SHA-1, which is refused unless allow_sha1 is set")]
    Sha1,
    #[error("the signature does not match: the alert was changed, or signed with another key")]
    Mismatch,
}

/// Whose signatures count.
#[derive(Clone, Debug, Default)]
pub struct Signers {
    pub trust: Trust,
    pub allow_sha1: bool,
}

impl Signers {
    /// Verifies as of now, unless there are no signers: then no signature is needed.
    pub fn enforce(&self, bytes: &[u8], charset: Option<&str>) -> Result<(), SignatureError> {
        if self.trust.is_empty() { Ok(()) } else { self.verify(bytes, charset, Timestamp::now()) }
    }

    /// Succeeds if any one signature covers the alert and is by a trusted signer. Each is checked
    /// with the others taken out, since that is how alerts with several are signed.
    pub fn verify(
        &self,
        bytes: &[u8],
        charset: Option<&str>,
        now: Timestamp,
    ) -> Result<(), SignatureError> {
        let decoded = xml::decode(bytes, charset).map_err(unreadable)?;
        let text = without_declaration(decoded.text());
        let tree = xml::parse(text).map_err(unreadable)?;
        let signatures: Vec<_> = children(tree.root_element(), "Signature").collect();
        let mut closest = SignatureError::Unsigned;
        for &signature in signatures.iter().take(MOST_SIGNATURES) {
            // Its keys and objects are not signed, and real ones often break the schema.
            let is_extra = |part: &Node| {
                part.is_element()
                    && !["SignedInfo", "SignatureValue"].contains(&part.tag_name().name())
            };
            let others = signatures.iter().copied().filter(|&other| other != signature);
            let alone = cut_out(text, others.chain(signature.children().filter(is_extra)));
            match self.verify_one(signature, &alone, now) {
                Ok(()) => return Ok(()),
                Err(error) => closest = closest.max(error),
            }
        }
        Err(closest)
    }

    fn verify_one(
        &self,
        signature: Node,
        document: &str,
        now: Timestamp,
    ) -> Result<(), SignatureError> {
        let keys = self.trusted_keys(signature, now).map_err(SignatureError::Untrusted)?;
        let signed_info = only_child(signature, "SignedInfo").ok_or(SignatureError::Partial)?;
        let reference =
            only_child(signed_info, "Reference").filter(|&reference| covers_all(reference));
        let digest = algorithm_of(reference.ok_or(SignatureError::Partial)?, "DigestMethod");
        let method = algorithm_of(signed_info, "SignatureMethod");
        // With HMAC, a public key would serve as the secret.
        let algorithm = SignatureAlgorithm::from_uri(method)
            .filter(|_| !method.contains("hmac") && !digest.contains("md5"));
        let algorithm =
            algorithm.ok_or_else(|| unreadable(format!("{} is not supported", excerpt(method))))?;
        let mut policy = VerificationPolicy::default();
        if [method, digest].iter().any(|uri| uri.contains("sha1")) {
            self.allow_sha1.then_some(()).ok_or(SignatureError::Sha1)?;
            policy.key_trust.allowed_legacy_signature_algorithms.insert(algorithm);
        }
        let mut closest = SignatureError::Unsigned;
        for public_key_bytes in keys {
            let key =
                VerificationKey { algorithm, public_key_bytes, certificate_der: None, name: None };
            closest = match VerifyContext::new().policy(policy.clone()).key(&key).verify(document) {
                Ok(result) if matches!(result.status, DsigStatus::Valid) => return Ok(()),
                Ok(_) => SignatureError::Mismatch,
                Err(error) => closest.max(unreadable(error)),
            };
        }
        Err(closest)
    }

    /// A certificate in the signature is only a hint: it counts if a configured one vouches for it.
    fn trusted_keys(&self, signature: Node, now: Timestamp) -> Result<Vec<Vec<u8>>, Untrusted> {
        let hints = children(signature, "KeyInfo").flat_map(|info| children(info, "X509Data"));
        let decode =
            |node: Node| STANDARD.decode(node.text()?.split_whitespace().collect::<String>()).ok();
        let embedded: Vec<Certificate> = (hints.flat_map(|data| children(data, "X509Certificate")))
            .filter_map(|node| decode(node).map(Into::into))
            .take(MOST_EMBEDDED_CERTIFICATES)
            .collect();
        let (mut keys, mut closest) = (Vec::new(), Untrusted::Unknown);
        for candidate in if embedded.is_empty() { self.trust.certificates() } else { &embedded } {
            match self.trust.check(candidate, &embedded, now) {
                Ok(()) => {
                    keys.extend(parse(candidate).map(|parsed| parsed.public_key().raw.to_vec()))
                }
                Err(error) => closest = closest.max(error),
            }
        }
        if keys.is_empty() { Err(closest) } else { Ok(keys) }
    }
}

fn covers_all(reference: Node) -> bool {
    let keeps_everything = |transform: Node| {
        let uri = transform.attribute("Algorithm").unwrap_or_default();
        uri == ENVELOPED_SIGNATURE_URI
            || CANONICALIZATIONS.iter().any(|known| uri.starts_with(known))
    };
    let mut transforms =
        children(reference, "Transforms").flat_map(|list| list.children().filter(Node::is_element));
    reference.attribute("URI") == Some("") && transforms.all(keeps_everything)
}

fn children<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.has_tag_name((SIGNATURE_NAMESPACE, name)))
}

fn only_child<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> Option<Node<'a, 'i>> {
    children(node, name).next().filter(|_| children(node, name).count() == 1)
}

fn algorithm_of<'a>(parent: Node<'a, '_>, name: &'static str) -> &'a str {
    only_child(parent, name).and_then(|node| node.attribute("Algorithm")).unwrap_or_default()
}

fn cut_out<'n, 'i: 'n>(text: &str, nodes: impl Iterator<Item = Node<'n, 'i>>) -> String {
    let mut ranges: Vec<_> = nodes.map(|node| node.range()).collect();
    ranges.sort_by_key(|range| range.start);
    let (mut kept, mut from) = (String::new(), 0);
    for range in ranges {
        kept += &text[from..range.start];
        from = range.end;
    }
    kept + &text[from..]
}

/// The text has been decoded, so the encoding that it declares no longer holds.
fn without_declaration(text: &str) -> &str {
    let declaration =
        text.strip_prefix("<?xml").filter(|rest| rest.starts_with(char::is_whitespace));
    declaration.and_then(|rest| rest.split_once("?>")).map_or(text, |(_, rest)| rest.trim_start())
}

fn unreadable(cause: impl ToString) -> SignatureError {
    SignatureError::Unreadable(cause.to_string().chars().take(200).collect())
}

#[derive(Debug, thiserror::Error)]
#[error("cannot sign: {0}")]
pub struct SigningError(String);

/// The alert as UTF-8, with this signature in place of any that it had.
pub fn sign(
    bytes: &[u8],
    charset: Option<&str>,
    credential: &Credential,
) -> Result<String, SigningError> {
    let signed = || -> Result<String, Box<dyn std::error::Error>> {
        let decoded = xml::decode(bytes, charset)?;
        let text = without_declaration(decoded.text());
        let tree = xml::parse(text)?;
        let unsigned = cut_out(text, children(tree.root_element(), "Signature"));
        let (key, algorithm) =
            signing_key(&credential.key).ok_or("the key must be RSA, P-256 or P-384, in PKCS#8")?;
        let exclusive = C14nAlgorithm::new(C14nMode::Exclusive1_0, false);
        let reference =
            ReferenceBuilder::new(DigestAlgorithm::Sha256).uri("").transform(Transform::Enveloped);
        let reference = reference.transform(Transform::C14n(exclusive.clone()));
        let builder =
            SignatureBuilder::new(exclusive, algorithm).add_reference(reference).key_info(true);
        let certificates = X509CertificateKeyInfoWriter::from_der_chain(&credential.chain)?;
        Ok(SignContext::new(&*key)
            .key_info_writer(&certificates)
            .sign_with_builder(&unsigned, &builder)?)
    };
    signed().map_err(|error| SigningError(error.to_string()))
}

fn signing_key(key: &PrivateKeyDer) -> Option<(Box<dyn SigningKey>, SignatureAlgorithm)> {
    fn boxed<K: SigningKey + 'static, E>(key: Result<K, E>) -> Option<Box<dyn SigningKey>> {
        Some(Box::new(key.ok()?))
    }
    let der = key.secret_der();
    let p256 = || {
        boxed(
            EcdsaP256SigningKey::from_pkcs8_der(der)
                .or_else(|_| EcdsaP256SigningKey::from_sec1_der(der)),
        )
    };
    let p384 = || {
        boxed(
            EcdsaP384SigningKey::from_pkcs8_der(der)
                .or_else(|_| EcdsaP384SigningKey::from_sec1_der(der)),
        )
    };
    (boxed(RsaSigningKey::from_pkcs8_der(der)).map(|key| (key, SignatureAlgorithm::RsaSha256)))
        .or_else(|| Some((p256()?, SignatureAlgorithm::EcdsaSha256)))
        .or_else(|| Some((p384()?, SignatureAlgorithm::EcdsaSha384)))
}
