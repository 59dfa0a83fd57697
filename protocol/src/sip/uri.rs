//! Parses `sip:` and `sips:` URIs, and the host and port that also stand in Via. The parts borrow
//! from the message and keep their percent escapes, which are undone only where a comparison needs
//! it. [`canonical_identity`] gives the form in which two identities are compared.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::syntax::{decimal, split_at_byte};
use super::{Defect, Params};
use crate::byte_search::find_byte;

const DEFAULT_PORT: u16 = 5060;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostPort<'a> {
    /// An IPv6 address keeps its brackets.
    pub host: &'a str,
    pub port: Option<u16>,
}

impl<'a> HostPort<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (host, rest) = match text.starts_with('[') {
            true => text.split_at(text.find(']')? + 1),
            false => text.split_at(find_byte(b':', text.as_bytes()).unwrap_or(text.len())),
        };
        let host = host.trim_ascii_end();
        let port = match rest.trim_ascii_start() {
            "" => None,
            rest => Some(decimal(rest.strip_prefix(':')?.trim_ascii())?.try_into().ok()?),
        };
        let parsed = Self { host, port };
        // Without a branch for each byte, which in an address cannot be predicted.
        let is_name = host.bytes().fold(!host.is_empty(), |sound, b| {
            let is_letter = (b | 0x20).is_ascii_lowercase();
            sound & (is_letter | b.is_ascii_digit() | (b == b'-') | (b == b'.') | (b == b'_'))
        });
        (is_name || parsed.ip().is_some()).then_some(parsed)
    }

    /// The host, if it is an address and not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        match self.host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')) {
            Some(inner) => inner.parse::<Ipv6Addr>().ok().map(IpAddr::V6),
            None => self.host.parse().ok(),
        }
    }

    /// This port at `ip`.
    pub fn at(&self, ip: IpAddr) -> SocketAddr {
        SocketAddr::new(ip, self.port.unwrap_or(DEFAULT_PORT))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uri<'a> {
    /// Whether the scheme is `sips`.
    pub secure: bool,
    /// Still escaped; empty if there is none.
    pub user: &'a str,
    pub address: HostPort<'a>,
    pub params: Params<'a>,
    /// The whole URI up to any `?headers`, which is how a Request-URI is written.
    pub without_headers: &'a str,
}

impl<'a> Uri<'a> {
    /// Fails with [`Defect::Scheme`] for a sound URI of another kind.
    pub fn parse(text: &'a str) -> Result<Self, Defect> {
        let (scheme, rest) = split_scheme(text).ok_or(Defect::RequestUri)?;
        let secure = scheme.eq_ignore_ascii_case("sips");
        if !secure && !scheme.eq_ignore_ascii_case("sip") {
            return Err(Defect::Scheme);
        }
        let (userinfo, rest) = split_at_byte(rest, b'@').unwrap_or(("", rest));
        let headers = find_byte(b'?', rest.as_bytes()).map_or(0, |at| rest.len() - at);
        let (address, params) = Params::split_off(&rest[..rest.len() - headers]);
        Ok(Self {
            secure,
            user: split_at_byte(userinfo, b':').map_or(userinfo, |(user, _password)| user),
            address: HostPort::parse(address).ok_or(Defect::RequestUri)?,
            params,
            without_headers: &text[..text.len() - headers],
        })
    }

    /// Stands for a URN, which names no host.
    pub(super) fn of_urn(urn: &'a str) -> Self {
        let address = HostPort { host: "", port: None };
        Self { secure: false, user: "", address, params: Params::default(), without_headers: urn }
    }

    /// Whether the user part, unescaped once, is `name` in any letter case.
    pub fn user_is(&self, name: &str) -> bool {
        unescaped(self.user).map(|byte| byte.to_ascii_lowercase()).eq(name.bytes())
    }
}

/// The bytes of a URI's part, with percent signs undone once.
pub(crate) fn unescaped(text: &str) -> impl Iterator<Item = u8> {
    let mut bytes = text.bytes();
    std::iter::from_fn(move || match bytes.next()? {
        b'%' => {
            let mut digit = || char::from(bytes.next()?).to_digit(16);
            Some(digit().zip(digit()).map_or(b'%', |(high, low)| (high * 16 + low) as u8))
        }
        byte => Some(byte),
    })
}

/// The scheme and the rest, if `text` can be a URI of any kind.
pub(crate) fn split_scheme(text: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = split_at_byte(text, b':')?;
    let sound = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'+' | b'-' | b'.'))
        && !rest.is_empty()
        && rest.bytes().fold(true, |sound, b| {
            // Without an early exit, this is done many bytes at a time.
            sound & (b > b' ') & (b != b'<') & (b != b'>') & (b != b'"') & (b != 0x7f)
        });
    sound.then_some((scheme, rest))
}

/// The form in which identities are compared (RFC 8224 §8): `tel:` and the digits of a telephone
/// number, or else a URN or `sip:user@host` in lower case.
pub fn canonical_identity(uri: &str) -> Option<String> {
    let digits = |number: &str| {
        let kept = Params::split_off(number)
            .0
            .chars()
            .filter(|c| c.is_ascii_digit() || matches!(c, '#' | '*'));
        Some(format!("tel:{}", kept.collect::<String>()))
    };
    match split_scheme(uri)? {
        (scheme, number) if scheme.eq_ignore_ascii_case("tel") => digits(number),
        (scheme, _) if scheme.eq_ignore_ascii_case("urn") => Some(uri.to_lowercase()),
        _ => {
            let Uri { secure, user, address, params, .. } = Uri::parse(uri).ok()?;
            match params.get("user").is_some_and(|kind| kind.eq_ignore_ascii_case("phone")) {
                true => digits(user),
                false => Some(
                    format!("{}:{user}@{}", if secure { "sips" } else { "sip" }, address.host)
                        .to_lowercase(),
                ),
            }
        }
    }
}
