//! A relay that subscribes to another notifier.
//!
//! One thread keeps the subscription alive, and another takes what arrives to the intake. An alert
//! that the intake turns away for now is kept and offered again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use capcast_client::{Update, Watch, sleep};
use capcast_model::alert::Channel;
use capcast_model::limits;
use capcast_protocol::sip::Uri;
use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::doubts::Doubts;
use crate::links::Links;
use crate::{Context, Outcome};

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// An alert's bytes and their charset.
type Document = (Vec<u8>, Option<&'static str>);

enum Arrival {
    Document(Document),
    Link(Document),
    Starting,
    CatchingUp,
    Subscribed,
}

/// The subscription has a thread to itself, so that a busy intake cannot make it lapse.
pub(crate) fn run(watch: &Watch, context: &Context) {
    let (arrivals, arrived) = crossbeam_channel::bounded(limits::RELAYED_ALERTS_WAITING);
    let channel = Uri::parse(&watch.uri).map_or(Channel::Public, |uri| Channel::of(&uri));
    std::thread::scope(|scope| {
        scope.spawn(move || pass_on(&arrived, context, channel));
        let mut report = move |update: Update| {
            let arrival = match update {
                Update::Starting => Arrival::Starting,
                Update::CatchingUp => Arrival::CatchingUp,
                Update::Subscribed => {
                    context.set_stalled(false);
                    Arrival::Subscribed
                }
                Update::Alert(alert) => Arrival::Document((alert.bytes.clone(), alert.charset)),
                Update::Link(bytes, charset) => Arrival::Link((bytes.to_vec(), charset)),
                // The publisher's own settings may make sense of it.
                Update::Unreadable { bytes, .. } => Arrival::Document((bytes.to_vec(), None)),
                Update::Interrupted(cause) => {
                    context.set_stalled(true);
                    return context.warn(&cause);
                }
            };
            drop(arrivals.send(arrival));
        };
        while let Err(error) = watch.run(&context.stop, &mut report) {
            report(Update::Interrupted(error.to_string()));
            sleep(RETRY_INTERVAL, &context.stop);
        }
    });
}

/// What has to wait holds back nothing that comes after it, least of all its own Cancel.
fn pass_on(arrived: &Receiver<Arrival>, context: &Context, channel: Channel) {
    let (mut waiting, mut retry_at) = (VecDeque::new(), Instant::now());
    let (mut doubts, mut links) = (Doubts::default(), Links::default());
    loop {
        match arrived.recv_deadline(retry_at) {
            Ok(Arrival::Document((bytes, charset))) => {
                let outcome =
                    context.pass_on_noting(&bytes, charset, &mut |it| doubts.note_alert(it));
                waiting.extend((outcome == Outcome::Deferred).then_some((bytes, charset)));
            }
            Ok(Arrival::Link((bytes, charset))) => links.take(context, bytes, charset),
            Ok(Arrival::Starting) => doubts.begin(context, channel),
            Ok(Arrival::CatchingUp) => doubts.note_catching_up(),
            Ok(Arrival::Subscribed) => doubts.note_subscribed(),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                let is_done = |(bytes, charset): &mut Document| {
                    context.pass_on(bytes, *charset) != Outcome::Deferred
                };
                while waiting.pop_front_if(is_done).is_some() {}
                links.retry(context);
                doubts.report(context, channel);
                retry_at = Instant::now() + RETRY_INTERVAL;
            }
        }
        if waiting.len() > limits::RELAYED_ALERTS_WAITING {
            waiting.pop_front();
            context.count("dropped");
            context.warn("too many alerts are waiting, and the oldest was dropped");
        }
    }
}
