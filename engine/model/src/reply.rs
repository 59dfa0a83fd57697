//! What became of a request, and how that is written as a SIP response.
//!
//! A UDP source may be forged. So the response to one is kept to a few times the request's size,
//! and nobody can use the engine to flood a third party.

use capcast_protocol::mime;
use capcast_protocol::sip::{CATCH_UP, DRY_RUN, EVENT_PACKAGE, Hex, Message, Name, Status, Writer};

use crate::flow::Flow;
use crate::keys::Tag;
use crate::limits;
use crate::refusal::{ALLOWED_METHODS, BAD_LOCATION, Refusal};

/// How warnings are signed.
const AGENT: &str = "capcast";
pub const CUT_OFF: &str =
    "this node is cut off from its cluster, whose other nodes will learn of this later";
pub const NOT_STORED: &str = "this is not stored, since the disk is full, failing or too slow";

#[derive(Debug)]
pub enum Outcome<'a> {
    Options,
    /// A CANCEL found its transaction, and changed nothing.
    Cancelled,
    Subscribed {
        expires: u32,
        contact: &'a str,
        is_relay: bool,
    },
    Published {
        entity_tag: EntityTag,
        expires: u32,
    },
    /// It waits for an operator.
    Held,
    /// A dry run.
    Counted {
        recipients: u64,
        /// Whether the real request would be [`Held`](Self::Held).
        is_held: bool,
    },
    /// A sensor's MESSAGE was taken, even if its alert or its location was bad.
    Reported {
        alert_error: Option<&'static str>,
        has_bad_location: bool,
    },
    /// To this answering point.
    Redirected(String),
    Refused(Refusal),
}

pub type EntityTag = [u8; 16];

#[derive(Debug)]
pub struct Reply<'a> {
    pub outcome: Outcome<'a>,
    /// What else the sender should know.
    pub warnings: Vec<String>,
}

impl<'a> From<Outcome<'a>> for Reply<'a> {
    fn from(outcome: Outcome<'a>) -> Self {
        Self { outcome, warnings: Vec::new() }
    }
}

impl From<Refusal> for Reply<'_> {
    fn from(refusal: Refusal) -> Self {
        Outcome::Refused(refusal).into()
    }
}

impl Reply<'_> {
    /// Appends the response to `request`, and returns its length.
    ///
    /// To a source that may be forged goes no more than a few times what it sent: warnings are
    /// left out to keep to that, and in the end the whole response.
    pub fn write(&self, out: &mut Vec<u8>, request: &Message, flow: &Flow, tag: Tag) -> usize {
        let allowance = allowance(request, flow);
        let cause = self.refusal().map(|refusal| {
            // Some responses to a proxy have no Retry-After.
            let wait = refusal.wait(tag.0).map(|seconds| format!("; try again in {seconds} s"));
            format!("{refusal}{}", wait.unwrap_or_default())
        });
        let warnings: Vec<&String> =
            cause.iter().chain(&self.warnings).take(limits::WARNINGS).collect();
        let start = out.len();
        for kept in (0..=warnings.len()).rev() {
            self.write_with(out, request, flow, tag, &warnings[..kept]);
            if out.len() - start <= allowance {
                break;
            }
            out.truncate(start);
        }
        out.len() - start
    }

    fn write_with(
        &self,
        out: &mut Vec<u8>,
        request: &Message,
        flow: &Flow,
        tag: Tag,
        warnings: &[&String],
    ) {
        let (status, retry_after) = match &self.outcome {
            Outcome::Refused(refusal) if is_proxied(request, flow) => refusal.for_proxy(tag.0),
            Outcome::Refused(refusal) => (refusal.status(), refusal.wait(tag.0)),
            _ => (self.status(), None),
        };
        let mut writer = Writer::response(out, status, request, flow.ends().peer, tag.text());
        writer.optional(Name::RetryAfter, retry_after);
        match &self.outcome {
            Outcome::Options => {
                writer
                    .header(Name::Allow, ALLOWED_METHODS)
                    .header(Name::AllowEvents, EVENT_PACKAGE)
                    .header(
                        Name::Accept,
                        (mime::CAP, ", ", mime::FILTER, ", ", mime::MULTIPART_MIXED),
                    )
                    .header(Name::AcceptEncoding, "gzip")
                    .header(Name::Supported, DRY_RUN);
            }
            Outcome::Cancelled | Outcome::Held => {}
            Outcome::Subscribed { expires, contact, is_relay } => {
                for route in request.all(Name::RecordRoute) {
                    writer.header(Name::RecordRoute, route);
                }
                writer.header(Name::Contact, contact).header(Name::Expires, expires);
                writer.header(Name::AllowEvents, EVENT_PACKAGE);
                writer.optional(Name::Supported, is_relay.then_some(CATCH_UP));
            }
            Outcome::Published { entity_tag, expires } => {
                writer.header(Name::SipETag, Hex(*entity_tag)).header(Name::Expires, expires);
            }
            Outcome::Counted { recipients, .. } => {
                writer.header(Name::Recipients, recipients).header(Name::Expires, "0");
            }
            Outcome::Reported { alert_error, has_bad_location } => {
                writer.optional(Name::AlertMsgError, *alert_error);
                writer.optional(Name::GeolocationError, has_bad_location.then_some(BAD_LOCATION));
            }
            Outcome::Redirected(uri) => _ = writer.header(Name::Contact, ("<", uri, ">")),
            Outcome::Refused(refusal) => refusal.write_headers(&mut writer),
        }
        for warning in warnings {
            writer.warning(AGENT, warning);
        }
        writer.finish_head(0);
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        if let Outcome::Refused(refusal) = &self.outcome { Some(refusal) } else { None }
    }

    pub fn status(&self) -> Status {
        match &self.outcome {
            Outcome::Refused(refusal) => refusal.status(),
            Outcome::Held => Status::ACCEPTED,
            Outcome::Redirected(_) => Status::MOVED_TEMPORARILY,
            _ => Status::OK,
        }
    }
}

fn is_proxied(request: &Message, flow: &Flow) -> bool {
    flow.ends().trusted
        || request.list(Name::Via).nth(1).is_some()
        || request.get(Name::RecordRoute).is_some()
}

/// The bytes that a response to `request` may have.
pub fn allowance(request: &Message, flow: &Flow) -> usize {
    match flow {
        _ if flow.can_amplify() => {
            limits::DATAGRAM_BYTES.min(limits::AMPLIFICATION * request.bytes().len())
        }
        Flow::Datagram(_) => limits::DATAGRAM_BYTES,
        Flow::Stream(_) => usize::MAX,
    }
}

/// For a response that [`Reply::write`] has finished.
pub fn add_warning(response: &mut Vec<u8>, text: &str) {
    if let Some(length) = response.strip_suffix(b"Content-Length: 0\r\n\r\n").map(<[u8]>::len) {
        response.truncate(length);
        let mut writer = Writer::resume(response);
        writer.warning(AGENT, text);
        writer.finish_head(0);
    }
}

/// The flow that the response to `request` takes: for a datagram, perhaps to another port.
pub fn return_flow(request: &Message, flow: &Flow) -> Flow {
    let mut flow = flow.clone();
    if let Flow::Datagram(datagram) = &mut flow
        && let Ok(via) = request.top_via()
    {
        datagram.ends.peer = via.response_address(datagram.ends.peer);
    }
    flow
}
