//! Superseded messages that an upstream sends only because they tie a later one to an earlier.
//!
//! One may be taken in only once its successor has been, or it would be in force here. That
//! successor may have been deferred or refused, so a link waits for it, for a while.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use capcast_alerts::prepare;
use capcast_model::limits;

use crate::{Context, Outcome};

const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Links(VecDeque<Link>);

struct Link {
    bytes: Vec<u8>,
    charset: Option<&'static str>,
    came_at: Instant,
}

impl Links {
    pub fn take(&mut self, context: &Context, bytes: Vec<u8>, charset: Option<&'static str>) {
        let link = Link { bytes, charset, came_at: Instant::now() };
        self.0.extend(Some(link).filter(|link| link.must_wait(context)));
        self.drop_stale(context);
    }

    pub fn retry(&mut self, context: &Context) {
        self.0.retain(|link| link.must_wait(context));
        self.drop_stale(context);
    }

    fn drop_stale(&mut self, context: &Context) {
        while self.0.len() > limits::RELAYED_ALERTS_WAITING
            || self.0.front().is_some_and(|link| link.came_at.elapsed() > LONGEST_WAIT)
        {
            self.0.pop_front();
            context.count("dropped");
            context.warn("a superseded Update was dropped, since its successor was not taken in");
        }
    }
}

impl Link {
    fn must_wait(&self, context: &Context) -> bool {
        let policy = context.policy.load_full();
        let Some(publisher) = policy.publisher(&context.relay.publisher) else { return false };
        let candidates = prepare(&self.bytes, self.charset, publisher, &policy.gazetteer);
        let publisher = std::sync::Arc::clone(publisher);
        let is_harmless = context.intake.ask_and_wait(move |intake| {
            candidates
                .iter()
                .flatten()
                .all(|candidate| intake.is_known_or_superseded(&publisher, candidate))
        });
        !is_harmless.unwrap_or(false)
            || context.pass_on(&self.bytes, self.charset) == Outcome::Deferred
    }
}
