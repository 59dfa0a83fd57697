//! Every reason for refusing a request.
//!
//! One value gives the response's status, its Warning and other headers, the metric's label and the
//! audit entry. So those always agree, and each names the cause.

use capcast_indexer::TooLarge;
use capcast_protocol::cap::{CapError, Category, Time};
use capcast_protocol::filter::FilterError;
use capcast_protocol::gzip::GzipError;
use capcast_protocol::mime;
use capcast_protocol::mime::MimeError;
use capcast_protocol::sip::digest::Challenge;
use capcast_protocol::sip::{Defect, EVENT_PACKAGE, Name, Status, Writer};
use capcast_protocol::xml::XmlError;

use crate::limits;

/// RFC 6442 §4.4.
pub const BAD_LOCATION: &str = r#"100;code="Cannot Process Location""#;
pub const ALLOWED_METHODS: &str = "SUBSCRIBE, PUBLISH, MESSAGE, OPTIONS, CANCEL";

#[derive(Debug, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    // Any request.
    #[error(transparent)]
    Malformed(#[from] Defect),
    #[error("this method is not used here")]
    UnusedMethod,
    #[error("this method is unknown")]
    UnknownMethod,
    #[error("this server is for the domain {0}")]
    OtherDomain(String),
    #[error("a required extension is not supported")]
    Extensions(String),
    #[error("the only event package here is {EVENT_PACKAGE}")]
    OtherEvent,
    #[error("Expires must be at least {0} seconds")]
    TooBrief(u32),
    #[error("the body must be {0}")]
    MediaType(&'static str),
    #[error("the body must be plain or gzip")]
    Coding,
    #[error(transparent)]
    Multipart(#[from] MimeError),
    #[error(transparent)]
    Gzip(#[from] GzipError),
    #[error("too many requests from this address")]
    TooManyRequests,
    #[error("{0}")]
    Busy(&'static str),
    #[error("the server is stopping")]
    #[strum(serialize = "busy")]
    Stopping,
    #[error("the same request has already arrived by another path")]
    Merged,
    #[error("a name and password are needed, by digest with qop=auth")]
    Unauthenticated { challenges: Vec<Challenge<'static>>, as_proxy: bool },
    #[error("too many wrong passwords for this name from this address")]
    TooManyGuesses,
    #[error("{cause}")]
    Identity { cause: String, is_stale: bool },

    // SUBSCRIBE and CANCEL.
    #[error("the server cannot store new subscriptions at present")]
    NotStored,
    #[error("this dialog was made with sips:, and must stay on TLS")]
    Downgrade,
    #[error("there is no such subscription; subscribe anew")]
    NoSubscription,
    #[error("there is no such transaction")]
    NoTransaction,
    #[error("CSeq is not higher than the last one")]
    OutOfOrder,
    #[error("a dialog holds only one subscription")]
    SecondSubscription,
    #[error("Accept must list {}", mime::CAP)]
    Unacceptable,
    #[error("the dialog's URIs, tags and routes exceed {} bytes", limits::DIALOG_BYTES)]
    DialogTooLarge,
    #[error("an address may have at most {} subscriptions", limits::ADDRESS_SUBSCRIPTIONS)]
    TooManySubscriptions,
    #[error(transparent)]
    Filter(#[from] FilterFault),

    // PUBLISH.
    #[error(
        "nothing protects this request on its way; publish over TLS, from loopback or through a trusted proxy, or send an alert that is signed"
    )]
    Unprotected,
    #[error("this publisher may send {most} alerts a minute (max_per_minute)")]
    TooOften { most: u32, seconds: u64 },
    #[error(transparent)]
    Guard(#[from] Guard),
    #[error("the entity tag is unknown or has expired; publish anew")]
    UnknownTag,
    #[error("a PUBLISH needs an alert or SIP-If-Match")]
    NothingPublished,
    #[error("Expires: 0 ends a publication and needs SIP-If-Match; the alert was not sent")]
    ExpiresAtOnce,
    #[error("this publisher may not speak for the sender {0}")]
    ForeignSender(String),
    #[error("this publisher may not end an alert of the sender {0}")]
    ForeignReference(String),
    #[error(
        "an Actual alert sent to the drill address is refused; use the status Exercise or Test"
    )]
    LiveAlertAsDrill,
    #[error(transparent)]
    Alert(#[from] AlertFault),

    // MESSAGE and INVITE.
    #[error(transparent)]
    Unprocessed(Box<Self>),
    #[error(transparent)]
    Routing(#[from] RoutingFault),
    #[error("too many calls from unverified senders")]
    TooManyStrangers(u64),
}

#[derive(Debug, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum RoutingFault {
    #[error("this server routes no calls for that service")]
    NotOffered,
    #[error("there is no default route, and the request has no location")]
    Unlocated,
    #[error(
        "there is no default route, and Geolocation-Routing does not allow the location to be used"
    )]
    NotPermitted,
    #[error("there is no default route, and the location cannot be used: {0}")]
    BadLocation(String),
    #[error("there is no default route, and no answering point is known for that place")]
    Uncovered,
    #[error("no answering point could be reached")]
    Unreachable,
    #[error("the request has passed through this server before")]
    Loop,
    #[error("Max-Forwards has run out")]
    TooManyHops,
}

#[derive(Debug, thiserror::Error, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Guard {
    #[error("this credential is for reports by MESSAGE only (reports_only)")]
    ReportsOnly,
    #[error("this publisher may not send alerts of the category {0}")]
    Category(Category),
    #[error("the alert's area lies wholly outside this publisher's jurisdiction")]
    Jurisdiction,
    #[error("{0} is another publisher's alert, and reaches outside this publisher's jurisdiction")]
    ReferenceOutsideJurisdiction(String),
    #[error("an operator has suspended this publisher")]
    Suspended,
    #[error(
        "the alert would reach {recipients} subscribers, and this publisher's max_recipients is {most}"
    )]
    Audience { recipients: u64, most: u64 },
}

#[derive(Debug, thiserror::Error)]
pub enum FilterFault {
    #[error(transparent)]
    Unreadable(#[from] FilterError),
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error(
        "the filter's curved shapes come to more than {} vertices",
        limits::FILTER_CURVE_VERTICES
    )]
    TooIntricate,
    #[error("no region in the gazetteer agrees with the civicAddress")]
    UnknownAddress,
    #[error("a subscription has one filter; change it under the same id, or remove it first")]
    SecondFilter,
    #[error("a new filter needs an alertArea or a serviceFilter")]
    NoContent,
}

#[derive(Debug, thiserror::Error)]
pub enum AlertFault {
    #[error(transparent)]
    Unreadable(#[from] CapError),
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    #[error("the alert's shapes come to more than {} vertices", limits::DRAWN_VERTICES)]
    TooIntricate,
    #[error(
        "the shapes of all these alerts come to more than {} vertices; send fewer at once",
        limits::REQUEST_DRAWN_VERTICES
    )]
    BatchTooIntricate,
    #[error("{0}")]
    Signature(String),
    #[error("the alert that Call-Info names cannot be had: {0}")]
    NotFound(String),
    #[error("the report has no <info>")]
    NoInfo,
    #[error("a MESSAGE carries one report, and not a batch")]
    SeveralReports,
    #[error("a Draft is not sent")]
    Draft,
    #[error("the alert expired at {0}")]
    Expired(Time),
    #[error("the Cancel has no usable reference, as sender,identifier,sent")]
    CancelsNothing,
    #[error("another alert with this sender, identifier and sent has already been published")]
    NameTaken,
}

/// Why an operator's decision is not carried out.
#[derive(Debug, thiserror::Error)]
pub enum DecisionFault {
    #[error("there is no such {0}")]
    Unknown(&'static str),
    #[error("nobody releases their own alert")]
    OwnAlert,
    #[error("the alert can no longer be sent: {0}")]
    Refused(#[from] Refusal),
}

impl Refusal {
    /// In place of a 481, which would end a subscription that may well exist.
    pub fn owner_unknown() -> Self {
        Self::Unprocessed(
            Self::Busy("the node that has this subscription cannot be asked at present").into(),
        )
    }

    pub fn status(&self) -> Status {
        match self {
            Self::Malformed(defect) => defect.status(),
            Self::Gzip(GzipError::TooLarge(_)) => Status::ENTITY_TOO_LARGE,
            Self::Multipart(_) | Self::Gzip(_) | Self::NothingPublished | Self::ExpiresAtOnce => {
                Status::BAD_REQUEST
            }
            Self::Unauthenticated { as_proxy: false, .. } => Status::UNAUTHORIZED,
            Self::Unauthenticated { as_proxy: true, .. } => Status::PROXY_UNAUTHORIZED,
            Self::Routing(RoutingFault::NotPermitted | RoutingFault::BadLocation(_)) => {
                Status::BAD_LOCATION
            }
            Self::Routing(RoutingFault::Unreachable) => Status::SERVER_TIMEOUT,
            Self::Routing(RoutingFault::TooManyHops) => Status::TOO_MANY_HOPS,
            Self::Identity { is_stale: false, .. } => Status::INVALID_IDENTITY,
            Self::SecondSubscription
            | Self::Identity { is_stale: true, .. }
            | Self::Downgrade
            | Self::Guard(_)
            | Self::Alert(AlertFault::Signature(_))
            | Self::Unprotected
            | Self::ForeignSender(_)
            | Self::ForeignReference(_)
            | Self::LiveAlertAsDrill => Status::FORBIDDEN,
            Self::OtherDomain(_)
            | Self::Routing(RoutingFault::Unlocated | RoutingFault::Uncovered) => Status::NOT_FOUND,
            Self::UnusedMethod => Status::METHOD_NOT_ALLOWED,
            Self::Unacceptable => Status::NOT_ACCEPTABLE,
            Self::UnknownTag => Status::CONDITION_FAILED,
            Self::MediaType(_) | Self::Coding => Status::UNSUPPORTED_MEDIA_TYPE,
            Self::Extensions(_) => Status::BAD_EXTENSION,
            Self::TooBrief(_) => Status::INTERVAL_TOO_BRIEF,
            Self::Alert(_) => Status::BAD_ALERT_MESSAGE,
            Self::NoSubscription | Self::NoTransaction => Status::DOES_NOT_EXIST,
            Self::Merged | Self::Routing(RoutingFault::Loop) => Status::LOOP_DETECTED,
            Self::Filter(_) => Status::NOT_ACCEPTABLE_HERE,
            Self::OtherEvent => Status::BAD_EVENT,
            Self::OutOfOrder | Self::Unprocessed(_) => Status::SERVER_ERROR,
            Self::UnknownMethod | Self::Routing(RoutingFault::NotOffered) => {
                Status::NOT_IMPLEMENTED
            }
            Self::TooManyRequests
            | Self::TooManyGuesses
            | Self::TooOften { .. }
            | Self::TooManyStrangers(_)
            | Self::NotStored
            | Self::TooManySubscriptions
            | Self::Stopping
            | Self::Busy(_) => Status::UNAVAILABLE,
            Self::DialogTooLarge => Status::MESSAGE_TOO_LARGE,
        }
    }

    /// For the metric.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Guard(guard) => guard.into(),
            Self::Routing(fault) => fault.into(),
            Self::Unprocessed(cause) => cause.reason(),
            other => other.into(),
        }
    }

    /// The seconds after which the sender may try again. `spread` varies between clients, so that
    /// those who are turned away together do not come back together.
    pub fn wait(&self, spread: u64) -> Option<u64> {
        match self {
            Self::TooOften { seconds, .. } | Self::TooManyStrangers(seconds) => Some(*seconds),
            Self::TooManyRequests | Self::TooManyGuesses | Self::Busy(_) | Self::Stopping => {
                Some(1 + spread % 10)
            }
            Self::TooManySubscriptions | Self::NotStored => Some(60 + spread % 60),
            Self::Unprocessed(cause) => cause.wait(spread),
            _ => None,
        }
    }

    /// The status and Retry-After for a request that a proxy has passed on.
    ///
    /// After a 503 a proxy tries another server, and for the time in Retry-After it sends this one
    /// nothing from anybody (RFC 3261 §21.5.4). That would keep out Cancels, refreshes and
    /// emergency calls, which only a node that is stopping can afford.
    pub fn for_proxy(&self, spread: u64) -> (Status, Option<u64>) {
        match (self, self.status()) {
            // These limits are on the sender, who is not to be helped round them.
            (Self::TooOften { .. } | Self::TooManyGuesses | Self::TooManyStrangers(_), _) => {
                (Status::SERVER_ERROR, self.wait(spread))
            }
            (Self::Stopping, status) => (status, self.wait(spread)),
            // Another node may have what this one is short of.
            (_, status @ Status::UNAVAILABLE) => (status, None),
            (_, status) => (status, self.wait(spread)),
        }
    }

    /// The other headers that tell a program what to do differently.
    pub fn write_headers(&self, writer: &mut Writer) {
        match self {
            Self::UnusedMethod | Self::UnknownMethod => writer.header(Name::Allow, ALLOWED_METHODS),
            Self::Extensions(tags) => writer.header(Name::Unsupported, tags),
            Self::OtherEvent => writer.header(Name::AllowEvents, EVENT_PACKAGE),
            Self::TooBrief(seconds) => writer.header(Name::MinExpires, seconds),
            Self::MediaType(wanted) => {
                writer.header(Name::Accept, (wanted, ", ", mime::MULTIPART_MIXED))
            }
            Self::Coding => writer.header(Name::AcceptEncoding, "gzip"),
            Self::Alert(AlertFault::Signature(_)) => writer,
            Self::Alert(fault) => writer.header(Name::AlertMsgError, fault.error_header()),
            Self::Unauthenticated { challenges, as_proxy } => {
                let name = if *as_proxy { Name::ProxyAuthenticate } else { Name::WwwAuthenticate };
                challenges.iter().fold(writer, |writer, one| writer.header(name, one))
            }
            Self::Unprocessed(cause) => {
                cause.write_headers(writer);
                writer
            }
            Self::Routing(RoutingFault::BadLocation(_)) => {
                writer.header(Name::GeolocationError, BAD_LOCATION)
            }
            Self::Routing(RoutingFault::NotPermitted) => writer.header(
                Name::GeolocationError,
                r#"202;code="Permission to Route based on Location Information""#,
            ),
            _ => writer,
        };
    }
}

impl AlertFault {
    /// RFC 8876 §5.2.
    pub fn error_header(&self) -> &'static str {
        match self {
            Self::Unreadable(
                CapError::Xml(XmlError::Malformed(_) | XmlError::Undecodable(_))
                | CapError::Gzip(_),
            ) => r#"103;message="Alert payload was corrupted""#,
            Self::Unreadable(CapError::Missing(_) | CapError::Conflicting(_))
            | Self::NoInfo
            | Self::CancelsNothing => {
                r#"102;message="Not enough information to determine the purpose of the alert""#
            }
            Self::NotFound(_) => {
                r#"101;message="Alert payload was not present or could not be found""#
            }
            _ => r#"100;message="Cannot process the alert payload""#,
        }
    }
}
