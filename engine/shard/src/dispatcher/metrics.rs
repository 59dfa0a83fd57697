//! A shard's share of the metrics.
//!
//! All shards would contend for the same counters. So each counts by itself, and adds to the
//! metrics once at the end of a turn.

use capcast_monitoring::metrics::METRICS;
use capcast_notifier::Statistics;
use memchr::memmem;

/// Any other counts as `other`, since a stranger chooses it.
const METHODS: [&str; 6] = ["SUBSCRIBE", "PUBLISH", "MESSAGE", "OPTIONS", "CANCEL", "INVITE"];

#[derive(Default)]
pub struct ShardMetrics {
    responses: Vec<((&'static str, [u8; 3]), u64)>,
    /// As last added to their gauges.
    levels: [usize; 3],
}

impl ShardMetrics {
    /// For all that a shard sends in reply, of which pongs and STUN are passed over.
    pub fn count_response(&mut self, bytes: &[u8]) {
        let Some(&status) = bytes.strip_prefix(b"SIP/2.0 ").and_then(<[u8]>::first_chunk) else {
            return;
        };
        let cseq = memmem::find(bytes, b"\nCSeq:")
            .and_then(|at| bytes[at..].split(|&byte| byte == b'\r').next());
        let is_it = |method: &&str| cseq.is_some_and(|line| line.ends_with(method.as_bytes()));
        let kind = (METHODS.into_iter().find(is_it).unwrap_or("other"), status);
        match self.responses.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, count)) => *count += 1,
            None => self.responses.push((kind, 1)),
        }
    }

    pub fn report(&mut self, subscriptions: usize, connections: usize, unanswered: usize) {
        for ((method, status), count) in self.responses.drain(..) {
            let labels =
                [("method", method.into()), ("status", String::from_utf8_lossy(&status).into())];
            METRICS.sip_responses.get_or_create(&labels).inc_by(count);
        }
        let (gauges, levels) = (
            [&METRICS.subscriptions, &METRICS.connections, &METRICS.notifies_unanswered],
            [subscriptions, connections, unanswered],
        );
        let changes =
            gauges.into_iter().zip(levels).zip(std::mem::replace(&mut self.levels, levels));
        for ((gauge, level), before) in changes.filter(|&((_, level), before)| level != before) {
            gauge.inc_by(level as i64 - before as i64);
        }
    }
}

pub fn report_statistics(Statistics { notifies, retransmissions, losses, refusals }: Statistics) {
    for (counts, milliseconds) in notifies {
        METRICS.count_notifies(counts, milliseconds);
    }
    if retransmissions > 0 {
        METRICS.retransmissions.inc_by(retransmissions);
    }
    losses.into_iter().for_each(|cause| METRICS.count_loss(cause));
    for (reason, status) in refusals {
        METRICS.count_refusal(reason);
        tracing::debug!(status = status.0, "SUBSCRIBE refused");
    }
}
