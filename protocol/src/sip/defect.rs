//! The ways in which a SIP message can be malformed. Each has a text that names the fault for the
//! sender, and the status with which such a request is refused.

use super::{Name, Status};
use crate::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error("the start line is malformed")]
    StartLine,
    #[error("only SIP/2.0 is spoken here")]
    Version,
    #[error("a header line has no name and colon")]
    HeaderLine,
    #[error("no empty line ends the headers")]
    UnendedHead,
    #[error("the headers exceed {} bytes or {} lines", limits::HEAD_BYTES, limits::HEADER_LINES)]
    HeadTooLarge,
    #[error("the body exceeds {0} bytes")]
    BodyTooLarge(usize),
    #[error("the body is shorter than Content-Length")]
    ShortBody,
    #[error("the {0} header is missing")]
    Missing(Name),
    #[error("the {0} header is malformed")]
    Malformed(Name),
    #[error("the {0} header may appear only once")]
    Repeated(Name),
    #[error("the Request-URI is malformed")]
    RequestUri,
    #[error("the Request-URI's scheme is not supported")]
    Scheme,
    #[error("the method in CSeq is not that of the request")]
    MethodMismatch,
}

impl Defect {
    /// The response that a request with this defect gets.
    pub fn status(self) -> Status {
        match self {
            Self::Version => Status::VERSION_NOT_SUPPORTED,
            Self::HeadTooLarge => Status::MESSAGE_TOO_LARGE,
            Self::BodyTooLarge(_) => Status::ENTITY_TOO_LARGE,
            Self::Scheme => Status::UNSUPPORTED_SCHEME,
            _ => Status::BAD_REQUEST,
        }
    }
}
