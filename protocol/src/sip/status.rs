//! SIP's response codes, with reason phrases for those that capcast uses. A status is a number and
//! not an enum, because a peer may send any code.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident $code:literal $reason:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            pub fn reason(self) -> &'static str {
                match self.0 { $($code => $reason,)* _ => "" }
            }
        }
    };
}

statuses! {
    OK 200 "OK",
    ACCEPTED 202 "Accepted",
    MOVED_TEMPORARILY 302 "Moved Temporarily",
    BAD_REQUEST 400 "Bad Request",
    UNAUTHORIZED 401 "Unauthorized",
    FORBIDDEN 403 "Forbidden",
    NOT_FOUND 404 "Not Found",
    METHOD_NOT_ALLOWED 405 "Method Not Allowed",
    NOT_ACCEPTABLE 406 "Not Acceptable",
    PROXY_UNAUTHORIZED 407 "Proxy Authentication Required",
    REQUEST_TIMEOUT 408 "Request Timeout",
    CONDITION_FAILED 412 "Conditional Request Failed",
    ENTITY_TOO_LARGE 413 "Request Entity Too Large",
    UNSUPPORTED_MEDIA_TYPE 415 "Unsupported Media Type",
    UNSUPPORTED_SCHEME 416 "Unsupported URI Scheme",
    BAD_EXTENSION 420 "Bad Extension",
    INTERVAL_TOO_BRIEF 423 "Interval Too Brief",
    BAD_LOCATION 424 "Bad Location Information",
    BAD_ALERT_MESSAGE 425 "Bad Alert Message",
    INVALID_IDENTITY 438 "Invalid Identity Header",
    SEND_FAILED 477 "Send Failed",
    DOES_NOT_EXIST 481 "Call/Transaction Does Not Exist",
    LOOP_DETECTED 482 "Loop Detected",
    TOO_MANY_HOPS 483 "Too Many Hops",
    NOT_ACCEPTABLE_HERE 488 "Not Acceptable Here",
    BAD_EVENT 489 "Bad Event",
    SERVER_ERROR 500 "Server Internal Error",
    NOT_IMPLEMENTED 501 "Not Implemented",
    UNAVAILABLE 503 "Service Unavailable",
    SERVER_TIMEOUT 504 "Server Time-out",
    VERSION_NOT_SUPPORTED 505 "Version Not Supported",
    MESSAGE_TOO_LARGE 513 "Message Too Large",
}

impl Status {
    pub fn is_provisional(self) -> bool {
        self.0 < 200
    }

    pub fn is_success(self) -> bool {
        (200..300).contains(&self.0)
    }

    /// Whether this answer to a NOTIFY or a refresh ends the subscription (RFC 6665 §4.2.2).
    pub fn ends_subscription(self) -> bool {
        matches!(self.0, 404 | 405 | 410 | 416 | 480..=485 | 489 | 501 | 604)
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.reason() {
            "" => write!(formatter, "{}", self.0),
            reason => write!(formatter, "{} {reason}", self.0),
        }
    }
}
