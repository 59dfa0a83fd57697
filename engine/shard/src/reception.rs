//! The checks that every SIP message passes (RFC 3261 §8.2), and the choice of where it goes next.
//!
//! A SUBSCRIBE goes to the shard that owns its dialog, a PUBLISH to the intake, and a MESSAGE to
//! the sensors' threads. Senders are authenticated here, so that strangers fill none of those
//! queues.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use capcast_access::{Authenticator, Proof};
use capcast_model::flow::Flow;
use capcast_model::keys::{Key, Tag};
use capcast_model::refusal::Refusal;
use capcast_model::reply::Outcome;
use capcast_model::time::Time;
use capcast_notifier::Answer;
use capcast_protocol::sip::{
    DRY_RUN, Defect, EVENT_PACKAGE, Event, HostPort, Message, Method, Name, Request, StartLine,
};
use capcast_store::Store;

/// Shared by all shards.
pub struct Reception {
    pub settings: Arc<capcast_notifier::Settings>,
    pub authenticator: Authenticator,
    pub dialog_key: Key,
    pub store: Store,
    pub is_stopping: AtomicBool,
}

pub enum Route<'m, 'a> {
    /// To the shard that sent the NOTIFY.
    Answer(Answer),
    /// To the shard that owns the dialog, with the subscriber's account.
    Dialog(Request<'m, 'a>, Tag, Option<Arc<str>>),
    Intake(Proof, Tag),
    Sensors(SensorRequest, Tag),
    Reply(Outcome<'static>, Tag),
    Ignore,
}

/// A request that goes to the sensors' threads, with what is known of its sender.
pub enum SensorRequest {
    Report(Proof),
    /// With no proof, a stranger's.
    Call(Option<Proof>),
    Redirect,
}

impl Reception {
    #[inline]
    pub fn route<'m, 'a>(&self, now: Time, flow: &Flow, message: &'m Message<'a>) -> Route<'m, 'a> {
        match message.start() {
            StartLine::Response(_) => Answer::read(message).map_or(Route::Ignore, Route::Answer),
            StartLine::BadResponse | StartLine::Request { method: Method::Ack, .. } => {
                Route::Ignore
            }
            // Not SIP at all. Answering could start an endless exchange with another service.
            StartLine::Request { .. } if flow.is_datagram() && message.get(Name::Via).is_none() => {
                Route::Ignore
            }
            StartLine::Request { .. } => {
                let request = Request::check(message);
                let tag = match &request {
                    Ok(request) => self.dialog_key.tag(request.call_id, request.sender_tag()),
                    Err(_) => {
                        self.dialog_key.tag(message.get(Name::CallId).unwrap_or_default(), "")
                    }
                };
                let routed = request
                    .map_err(Refusal::from)
                    .and_then(|request| self.admit(now, flow, request, tag));
                routed.unwrap_or_else(|refusal| Route::Reply(Outcome::Refused(refusal), tag))
            }
        }
    }

    fn admit<'m, 'a>(
        &self,
        now: Time,
        flow: &Flow,
        request: Request<'m, 'a>,
        tag: Tag,
    ) -> Result<Route<'m, 'a>, Refusal> {
        match request.method {
            Method::Unknown => return Err(Refusal::UnknownMethod),
            Method::Unused | Method::Notify | Method::Ack => return Err(Refusal::UnusedMethod),
            Method::Invite if request.service().is_none() => return Err(Refusal::UnusedMethod),
            _ if request.uri.secure && !flow.is_protected() => return Err(Defect::Scheme.into()),
            _ if !self.settings.quotas.admit_request(now, flow) => {
                return Err(Refusal::TooManyRequests);
            }
            Method::Cancel => return Ok(Route::Dialog(request, tag, None)),
            Method::Message | Method::Invite if request.service().is_some() => {
                return Ok(Route::Sensors(self.admit_call(now, flow, &request)?, tag));
            }
            // Proxies probe with OPTIONS under whatever name they have for us.
            Method::Options => {}
            Method::Subscribe if request.to.tag().is_some() => {}
            _ if self.is_ours(request.uri.address, flow) => {}
            _ => return Err(Refusal::OtherDomain(self.settings.domain.clone())),
        }
        let is_unknown = |&tag: &&str| !(tag == DRY_RUN && request.method == Method::Publish);
        let unknown: Vec<_> = request.message.list(Name::Require).filter(is_unknown).collect();
        if !unknown.is_empty() {
            return Err(Refusal::Extensions(unknown.join(", ")));
        }
        if request.method == Method::Options {
            return Ok(Route::Reply(Outcome::Options, tag));
        }
        if request.method == Method::Message {
            return Ok(Route::Sensors(
                SensorRequest::Report(self.authenticator.publisher(now, flow, &request)?),
                tag,
            ));
        }
        if Event::of(request.message)?.is_none_or(|event| event.package != EVENT_PACKAGE) {
            return Err(Refusal::OtherEvent);
        }
        let is_new = request.method == Method::Publish || request.to.tag().is_none();
        match request.method {
            _ if is_new && self.is_stopping.load(Ordering::Relaxed) => Err(Refusal::Stopping),
            Method::Publish => {
                Ok(Route::Intake(self.authenticator.publisher(now, flow, &request)?, tag))
            }
            _ if is_new && !self.store.is_sound() => Err(Refusal::NotStored),
            _ => self
                .authenticator
                .subscriber(now, flow, &request)
                .map(|account| Route::Dialog(request, tag, account)),
        }
    }

    /// A redirect tells no more than LoST tells anyone, so it needs no login.
    fn admit_call(
        &self,
        now: Time,
        flow: &Flow,
        request: &Request,
    ) -> Result<SensorRequest, Refusal> {
        let required: Vec<_> = request.message.list(Name::ProxyRequire).collect();
        match request.method {
            _ if !required.is_empty() => Err(Refusal::Extensions(required.join(", "))),
            Method::Invite => Ok(SensorRequest::Redirect),
            _ => self.authenticator.caller(now, flow, request).map(SensorRequest::Call),
        }
    }

    /// Our domain, the name that we advertise, or the address that the request reached.
    fn is_ours(&self, address: HostPort, flow: &Flow) -> bool {
        let is = |name: &str| address.host.trim_end_matches('.').eq_ignore_ascii_case(name);
        let local = flow.ends().local.ip();
        is(&self.settings.domain)
            || address.ip() == Some(local)
            || (is("localhost") && local.is_loopback())
            || self
                .settings
                .advertise
                .as_deref()
                .and_then(HostPort::parse)
                .is_some_and(|ours| is(ours.host))
    }
}
