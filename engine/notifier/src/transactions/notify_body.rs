//! The body of the NOTIFY in flight: nothing, one alert, or several as parts.
//!
//! It is worked out again from the subscription's state whenever it is needed, and only refers to
//! the bytes that all shards share.

use std::cmp::Reverse;

use bytes::Bytes;
use capcast_model::alert::{Body, PreparedAlert, Rank};
use capcast_model::limits;
use capcast_protocol::mime;
use capcast_protocol::mime::multipart;
use capcast_protocol::sip::{Hex, Name, Writer};
use smallvec::SmallVec;

use crate::active_alerts::ActiveAlerts;
use crate::outgoing::Outgoing;
use crate::subscriptions::{Flags, State, Subscription};

pub type Alerts<'a> = SmallVec<[&'a PreparedAlert; 4]>;

/// What a part of a multipart body takes besides its alert, at most.
pub const PART_BYTES: usize = 160;

/// By severity and urgency, then age. A link of a chain comes after all its successors, so that a
/// relay never takes it to be in force.
pub fn in_order<'a>(
    subscription: &Subscription,
    alerts: &ActiveAlerts,
    unsorted: impl Iterator<Item = (Rank, &'a PreparedAlert)>,
) -> Alerts<'a> {
    let mut sorted = SmallVec::<[_; 4]>::new();
    unsorted.for_each(|ranked| sorted.push(ranked));
    sorted.sort_unstable_by_key(|&(rank, alert)| {
        let is_link = subscription.is(Flags::RELAY) && alerts.is_link(alert.id);
        let link = is_link.then_some(Reverse(alert.id));
        (link, rank, alert.sent, alert.id)
    });
    sorted.iter().map(|&(_, alert)| alert).collect()
}

/// The body of the NOTIFY in flight. The same state always gives the same body.
pub struct NotifyBody<'a> {
    media_type: &'static str,
    form: Form<'a>,
    /// Because no datagram can hold the whole.
    is_shortened: bool,
}

enum Form<'a> {
    Empty,
    One { body: &'a Body, gzip: Option<&'a Bytes> },
    Several(Alerts<'a>),
}

impl<'a> NotifyBody<'a> {
    /// `datagram_head` is the size of the NOTIFY's head so far, if it goes as a datagram.
    #[inline]
    pub fn of(
        subscription: &Subscription,
        alerts: &'a ActiveAlerts,
        datagram_head: Option<usize>,
    ) -> Self {
        let media_type = mime::CAP_TYPES[usize::from(subscription.accepts().media_type())];
        let with = |form| Self { media_type, form, is_shortened: false };
        let entries = subscription.deliveries.with(State::InFlight);
        let ranked = entries.filter_map(|entry| Some((entry.rank(), alerts.get(entry.alert())?)));
        let alerts = in_order(subscription, alerts, ranked);
        let bodies = match alerts[..] {
            [] => return with(Form::Empty),
            [only] => &only.bodies,
            _ => return with(Form::Several(alerts)),
        };
        let in_best_coding = |body: &'a Body| {
            let plain = with(Form::One { body, gzip: None });
            let is_large =
                datagram_head.is_some_and(|head| head + plain.size() > limits::UNFRAGMENTED_BYTES);
            let is_wanted =
                subscription.is(Flags::GZIP) || (is_large && subscription.accepts().gzip());
            with(Form::One { body, gzip: body.gzip.as_ref().filter(|_| is_wanted) })
        };
        let mut forms =
            bodies.all().skip(subscription.flags.number(Flags::COPY)).map(in_best_coding);
        let wanted = forms.next().unwrap_or_else(|| in_best_coding(&bodies.whole));
        let fits = |form: &Self| {
            datagram_head.is_none_or(|head| head + form.size() <= limits::DATAGRAM_BYTES)
        };
        match fits(&wanted) {
            true => wanted,
            false => forms.find(fits).map_or(wanted, |form| Self { is_shortened: true, ..form }),
        }
    }

    pub fn body_bytes(&self) -> usize {
        match &self.form {
            Form::Empty => 0,
            Form::One { body, gzip } => gzip.unwrap_or(&body.plain).len(),
            Form::Several(alerts) => {
                let parts = alerts.iter().map(|alert| PART_BYTES + alert.bodies.whole.plain.len());
                PART_BYTES + parts.sum::<usize>()
            }
        }
    }

    pub fn is_shortened(&self) -> bool {
        self.is_shortened
    }

    pub fn is_empty(&self) -> bool {
        matches!(self.form, Form::Empty)
    }

    /// What this adds to a NOTIFY, its headers included; at most a few bytes too many.
    pub fn size(&self) -> usize {
        const LENGTH: &str = "Content-Length: 1000\r\n\r\n";
        const TYPE: &str = "Content-Type: \r\n";
        const CODING: &str = "Content-Encoding: gzip\r\n";
        let typed = |body: &Body| {
            TYPE.len() + self.media_type.len() + body.charset.map_or(0, |name| 9 + name.len())
        };
        LENGTH.len()
            + match &self.form {
                Form::Empty => 0,
                Form::One { body, gzip: None } => typed(body) + body.plain.len() + 1,
                Form::One { body, gzip: Some(gzip) } => typed(body) + CODING.len() + gzip.len() + 1,
                Form::Several(_) => self.body_bytes(),
            }
    }

    /// Finishes the NOTIFY whose other headers are the last thing in `out`.
    #[inline]
    pub fn write(&self, out: &mut Outgoing) {
        let content_type = |body: &Body| body.content_type(self.media_type);
        let mut writer = Writer::resume(out.buffer());
        match &self.form {
            Form::Empty => writer.finish_head(0),
            Form::One { body, gzip } => {
                body.describe(writer, self.media_type, *gzip);
                out.push_body(gzip.unwrap_or(&body.plain));
            }
            Form::Several(alerts) => {
                let boundary = Hex(alerts
                    .iter()
                    .fold(0, |all, alert| all ^ alert.bodies.boundary)
                    .to_le_bytes());
                let bodies = || alerts.iter().map(|alert| &alert.bodies.whole);
                let framing = multipart::framing_length(&boundary, bodies().map(content_type));
                writer.header(Name::ContentType, (mime::MULTIPART_MIXED, ";boundary=", boundary));
                writer.finish_head(framing + bodies().map(|body| body.plain.len()).sum::<usize>());
                for body in bodies() {
                    multipart::open_part(out.buffer(), &boundary, &content_type(body));
                    out.push_body(&body.plain);
                }
                multipart::close(out.buffer(), &boundary);
            }
        }
    }
}
