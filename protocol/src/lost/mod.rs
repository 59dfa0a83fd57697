//! The messages of LoST (RFC 5222), by which a client asks which provider serves a place. The
//! `limit` extension of RFC 6451 is included. Whatever is read into these types can be written
//! again so that it fits the RFC's schema, which lets a server pass on requests and answers.

mod read;
mod write;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use jiff::Timestamp;

use crate::location::Location;
use crate::text::excerpt;
use crate::urn::ServiceUrn;

pub const MEDIA_TYPE: &str = "application/lost+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:lost1";
const EXTENSIONS: &str = "urn:ietf:params:xml:ns:lost-ext";
const GEODETIC: &str = "geodetic-2d";
const CIVIC: &str = "civic";

/// A server's name in the DNS, in lower case. U-NAPTR turns it into a URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerName(String);

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    FindService(Query, Wishes),
    ListServicesByLocation(Query),
    ListServices(Option<ServiceUrn>),
    /// With its key.
    GetServiceBoundary(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub location: Location,
    pub location_id: String,
    pub service: Option<ServiceUrn>,
    /// The servers that it has been to.
    pub path: Vec<ServerName>,
    pub is_recursive: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Wishes {
    pub boundary_by_value: bool,
    pub validation: bool,
    /// The most mappings.
    pub limit: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Response {
    Answer(Answer),
    Errors(Exceptions),
    Redirect { target: ServerName, source: ServerName },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    pub content: Content,
    pub warnings: Vec<Exceptions>,
    /// Never empty.
    pub path: Vec<ServerName>,
    pub location_used: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    /// At least one.
    Mappings(Vec<Mapping>, Option<Validation>),
    ServicesAtLocation(Vec<ServiceUrn>),
    Services(Vec<ServiceUrn>),
    Boundary(Shapes),
}

/// A union: polygons and the like, or else civic addresses.
pub type Shapes = Arc<[Location]>;

#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub source: ServerName,
    pub source_id: String,
    pub last_updated: Timestamp,
    pub expires: Expiry,
    /// Each with its language.
    pub names: Vec<(String, String)>,
    pub service: ServiceUrn,
    pub boundary: Option<Boundary>,
    pub uris: Vec<String>,
    pub service_number: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expiry {
    At(Timestamp),
    NoCache,
    Never,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Boundary {
    Value(Shapes),
    Reference { source: ServerName, key: String },
}

/// The elements of a civic address, by what the server made of them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Validation {
    pub valid: Vec<&'static str>,
    pub invalid: Vec<&'static str>,
    pub unchecked: Vec<&'static str>,
}

/// Errors or warnings from one server, at most one of each kind.
#[derive(Clone, Debug, PartialEq)]
pub struct Exceptions {
    pub source: ServerName,
    pub list: Vec<Exception>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{} ({message})", .kind.element())]
pub struct Exception {
    pub kind: Kind,
    pub message: String,
}

/// The RFC also has `SRSInvalid` and `locationValidationUnavailable`, but its schema has not.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    BadRequest,
    Forbidden,
    InternalError,
    LocationInvalid,
    /// With the profiles, between spaces.
    LocationProfileUnrecognized(String),
    Loop,
    NotFound,
    ServerError,
    ServerTimeout,
    ServiceNotImplemented,
    ServiceSubstitution,
    DefaultMappingReturned,
}

impl Kind {
    pub fn element(&self) -> &'static str {
        match self {
            Self::BadRequest => "badRequest",
            Self::Forbidden => "forbidden",
            Self::InternalError => "internalError",
            Self::LocationInvalid => "locationInvalid",
            Self::LocationProfileUnrecognized(_) => "locationProfileUnrecognized",
            Self::Loop => "loop",
            Self::NotFound => "notFound",
            Self::ServerError => "serverError",
            Self::ServerTimeout => "serverTimeout",
            Self::ServiceNotImplemented => "serviceNotImplemented",
            Self::ServiceSubstitution => "serviceSubstitution",
            Self::DefaultMappingReturned => "defaultMappingReturned",
        }
    }

    pub fn because(self, message: impl ToString) -> Exception {
        Exception { kind: self, message: message.to_string() }
    }
}

impl Exception {
    pub fn raised_by(self, source: &ServerName) -> Exceptions {
        Exceptions { source: source.clone(), list: vec![self] }
    }
}

impl fmt::Display for Exceptions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list: Vec<_> = self.list.iter().map(Exception::to_string).collect();
        write!(formatter, "{} says {}", self.source, list.join(", "))
    }
}

impl FromStr for ServerName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase();
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let has_top_level = name.rsplit_once('.').is_some_and(|(_, last)| !last.contains('-'));
        match has_top_level && name.len() <= 253 && name.split('.').all(is_label) {
            true => Ok(Self(name)),
            false => Err(format!(
                "{} is not a DNS name with a dot, like lost.alerts.example",
                excerpt(text)
            )),
        }
    }
}

impl fmt::Display for ServerName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// The scheme of an absolute URI that can stand in a mapping.
pub fn scheme(uri: &str) -> Option<String> {
    crate::sip::split_scheme(uri).map(|(scheme, _)| scheme.to_ascii_lowercase())
}

pub fn is_language(tag: &str) -> bool {
    let is_part = |part: &str| {
        (1..=8).contains(&part.len()) && part.bytes().all(|b| b.is_ascii_alphanumeric())
    };
    tag.split('-').all(is_part)
        && tag.bytes().take_while(|&byte| byte != b'-').all(|b| b.is_ascii_alphabetic())
}

pub fn is_service_number(number: &str) -> bool {
    !number.is_empty() && number.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'*' | b'#'))
}

fn profile_of(location: &Location) -> &'static str {
    if let Location::Civic(_) = location { CIVIC } else { GEODETIC }
}
