//! A relay that subscribes to another notifier.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use capcast_client::{Update, Watch, sleep};
use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::{Fate, Inlet};
use crate::limits;

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// An alert's bytes and their charset.
type Document = (Vec<u8>, Option<&'static str>);

/// The subscription has a thread to itself, so that a busy intake cannot make it lapse.
pub(super) fn run(watch: &Watch, inlet: &Inlet) {
    let (arrivals, arrived) = crossbeam_channel::bounded(limits::RELAYED_ALERTS_WAITING);
    std::thread::scope(|scope| {
        scope.spawn(move || pass_on(&arrived, inlet));
        let mut report = move |update: Update| match update {
            Update::Starting | Update::CatchingUp => {}
            Update::Subscribed => inlet.set_stalled(false),
            Update::Alert(document) => {
                drop(arrivals.send((document.bytes.clone(), document.charset)))
            }
            // The publisher's own settings may make sense of it.
            Update::Unreadable { bytes, .. } => drop(arrivals.send((bytes.to_vec(), None))),
            Update::Interrupted(cause) => {
                inlet.set_stalled(true);
                inlet.warn(&cause);
            }
        };
        while let Err(error) = watch.run(&inlet.stop, &mut report) {
            report(Update::Interrupted(error.to_string()));
            sleep(RETRY_INTERVAL, &inlet.stop);
        }
    });
}

/// What has to wait holds back nothing that comes after it, least of all its own Cancel.
fn pass_on(arrived: &Receiver<Document>, inlet: &Inlet) {
    let must_wait = |(bytes, charset): &Document| inlet.pass_on(bytes, *charset) == Fate::Deferred;
    let (mut waiting, mut retry_at) = (VecDeque::new(), Instant::now());
    loop {
        match arrived.recv_deadline(retry_at) {
            Ok(document) => waiting.extend(Some(document).filter(must_wait)),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                while waiting.pop_front_if(|document| !must_wait(document)).is_some() {}
                retry_at = Instant::now() + RETRY_INTERVAL;
            }
        }
        if waiting.len() > limits::RELAYED_ALERTS_WAITING {
            waiting.pop_front();
            inlet.count("dropped");
            inlet.warn("too many alerts are waiting, and the oldest was dropped");
        }
    }
}
