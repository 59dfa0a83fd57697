//! Digest authentication (RFC 3261 §22, RFC 8760) for both servers and clients, with SHA-256 or
//! MD5. Only `qop=auth` is accepted, because its nonce count is what lets a server detect a replay.
//! Making nonces and remembering which were used is left to the caller.

use std::borrow::Cow;

use md5::Md5;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Value;
use super::syntax::{name_and_value, split, unquote};
use super::writer::Quoted;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha256,
    Md5,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "SHA-256",
            Self::Md5 => "MD5",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        [Self::Sha256, Self::Md5].into_iter().find(|known| name.eq_ignore_ascii_case(known.name()))
    }

    fn hash(self, parts: &[&str]) -> String {
        let joined = parts.join(":");
        match self {
            Self::Sha256 => hex::encode(Sha256::digest(joined)),
            Self::Md5 => hex::encode(Md5::digest(joined)),
        }
    }
}

/// The parameters of a header whose scheme is Digest.
struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    fn parse(value: &'a str) -> Option<Self> {
        let (scheme, fields) = value.split_once(|c: char| c.is_ascii_whitespace())?;
        scheme.eq_ignore_ascii_case("Digest").then_some(Self(fields))
    }

    fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        let mut pairs = split(self.0, b',').map(name_and_value);
        pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| unquote(value))
    }

    fn algorithm(&self) -> Option<Algorithm> {
        self.get("algorithm").map_or(Some(Algorithm::Md5), |name| Algorithm::parse(&name))
    }

    fn has_qop_auth(&self) -> bool {
        self.get("qop").is_some_and(|qop| qop.split(',').any(|kind| kind.trim_ascii() == "auth"))
    }
}

/// A WWW-Authenticate header.
#[derive(Clone, Debug)]
pub struct Challenge<'a> {
    pub realm: Cow<'a, str>,
    pub nonce: Cow<'a, str>,
    pub opaque: Option<Cow<'a, str>>,
    pub algorithm: Algorithm,
    /// The password was right, and only the nonce was too old or used before.
    pub stale: bool,
}

impl<'a> Challenge<'a> {
    /// `None` for a challenge that cannot be answered here.
    pub fn parse(value: &'a str) -> Option<Self> {
        let fields = Fields::parse(value).filter(Fields::has_qop_auth)?;
        Some(Self {
            realm: fields.get("realm")?,
            nonce: fields.get("nonce")?,
            opaque: fields.get("opaque"),
            algorithm: fields.algorithm()?,
            stale: fields.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
        })
    }

    /// The credentials for the first use of this challenge.
    pub fn answer(
        &self,
        (username, password): (&'a str, &str),
        (method, uri): (&str, &'a str),
        cnonce: &'a str,
    ) -> Credentials<'a> {
        let mut credentials = Credentials {
            username: username.into(),
            realm: self.realm.clone(),
            nonce: self.nonce.clone(),
            opaque: self.opaque.clone(),
            uri: uri.into(),
            algorithm: self.algorithm,
            cnonce: cnonce.into(),
            nonce_count: "00000001".into(),
            response: "".into(),
        };
        credentials.response = credentials.expected(method, password).into();
        credentials
    }
}

impl Value for Challenge<'_> {
    fn write_to(&self, out: &mut Vec<u8>) {
        ("Digest realm=", Quoted(&self.realm), ", nonce=", Quoted(&self.nonce)).write_to(out);
        (", qop=\"auth\", algorithm=", self.algorithm.name()).write_to(out);
        self.opaque.as_deref().map(|opaque| (", opaque=", Quoted(opaque))).write_to(out);
        self.stale.then_some(", stale=true").write_to(out);
    }
}

/// An Authorization header.
#[derive(Clone, Debug)]
pub struct Credentials<'a> {
    pub username: Cow<'a, str>,
    pub realm: Cow<'a, str>,
    pub nonce: Cow<'a, str>,
    pub uri: Cow<'a, str>,
    pub algorithm: Algorithm,
    opaque: Option<Cow<'a, str>>,
    cnonce: Cow<'a, str>,
    nonce_count: Cow<'a, str>,
    response: Cow<'a, str>,
}

impl<'a> Credentials<'a> {
    /// `None` without `qop=auth`, since replays could then not be told from new requests.
    pub fn parse(value: &'a str) -> Option<Self> {
        let fields = Fields::parse(value).filter(Fields::has_qop_auth)?;
        Some(Self {
            username: fields.get("username")?,
            realm: fields.get("realm")?,
            nonce: fields.get("nonce")?,
            uri: fields.get("uri")?,
            algorithm: fields.algorithm()?,
            opaque: fields.get("opaque"),
            cnonce: fields.get("cnonce")?,
            nonce_count: fields.get("nc")?,
            response: fields.get("response")?,
        })
    }

    pub fn nonce_count(&self) -> Option<u32> {
        u32::from_str_radix(&self.nonce_count, 16).ok()
    }

    /// Whether these were made with `password`. The comparison takes constant time.
    pub fn prove(&self, method: &str, password: &str) -> bool {
        let given = self.response.to_ascii_lowercase();
        self.expected(method, password).as_bytes().ct_eq(given.as_bytes()).into()
    }

    fn expected(&self, method: &str, password: &str) -> String {
        let secret = self.algorithm.hash(&[&self.username, &self.realm, password]);
        let request = self.algorithm.hash(&[method, &self.uri]);
        let parts = [&secret, &*self.nonce, &self.nonce_count, &self.cnonce, "auth", &request];
        self.algorithm.hash(&parts)
    }
}

impl Value for Credentials<'_> {
    fn write_to(&self, out: &mut Vec<u8>) {
        ("Digest username=", Quoted(&self.username), ", realm=", Quoted(&self.realm)).write_to(out);
        (", nonce=", Quoted(&self.nonce), ", uri=", Quoted(&self.uri)).write_to(out);
        (", response=", Quoted(&self.response), ", algorithm=", self.algorithm.name())
            .write_to(out);
        (", cnonce=", Quoted(&self.cnonce), ", qop=auth, nc=", &*self.nonce_count).write_to(out);
        self.opaque.as_deref().map(|opaque| (", opaque=", Quoted(opaque))).write_to(out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values were worked out with Python's hashlib.
    #[test]
    fn both_algorithms_give_known_responses() {
        for (algorithm, response) in [
            ("MD5", "7669023638925323dcfedf45c5b6f586"),
            ("SHA-256", "14f614e787773984518029c642245128f7890229cbf7e759b247feb06893cc0f"),
        ] {
            let header =
                format!(r#"Digest realm="r", nonce="n", qop="auth", algorithm={algorithm}"#);
            let challenge = Challenge::parse(&header).unwrap();
            let answer =
                challenge.answer(("a \"b\"", "secret"), ("PUBLISH", "sip:x"), "c").to_text();
            let read = Credentials::parse(&answer).unwrap();
            assert_eq!(read.response, response);
            assert!(read.prove("PUBLISH", "secret"));
            assert!(!read.prove("PUBLISH", "guess") && !read.prove("MESSAGE", "secret"));
        }
    }

    #[test]
    fn other_schemes_and_missing_qop_are_not_credentials() {
        assert!(Credentials::parse("Basic bWV0OnNlY3JldA==").is_none());
        let old = r#"Digest username="u", realm="r", nonce="n", uri="sip:x", response="00""#;
        assert!(Credentials::parse(old).is_none());
    }
}
