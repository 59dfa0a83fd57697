//! Keeping a proxy's link from idling out, and noticing when it has fallen silent.
//!
//! A firewall that has lost its state, or a host that has lost its power, closes nothing. Dead phones
//! are silent too, so a link is given up only on evidence about the link itself: the other end's
//! kernel no longer acknowledges, or a proxy that answers keep-alives has stopped doing so.

use capcast_model::time::{SECOND, Time};

/// RFC 5626 §4.4.1. Proxies commonly close a connection after two idle minutes.
pub const PING: &[u8] = b"\r\n\r\n";
pub const PONG: &[u8] = b"\r\n";
const PING_INTERVAL: u64 = 15 * SECOND;
/// NOTIFYs that have brought nothing back in this time are followed by a ping.
const DOUBT: u64 = 2 * SECOND;
pub const ACKNOWLEDGEMENT_TIMEOUT: u64 = 5 * SECOND;
const PONG_TIMEOUT: u64 = 8 * SECOND;

#[derive(Debug, PartialEq, Eq)]
pub enum Due {
    Nothing,
    Ping,
    /// The link is silent.
    Close,
}

pub struct Liveness {
    pinged_at: Time,
    /// When the first NOTIFY, and the first ping, left after anything was last heard.
    notified_since: Option<Time>,
    pinged_since: Option<Time>,
    /// Whether the proxy has ever answered a ping, on this connection or an earlier one.
    pub answers_pings: bool,
}

impl Liveness {
    pub fn new(now: Time) -> Self {
        Self { pinged_at: now, notified_since: None, pinged_since: None, answers_pings: false }
    }

    pub fn note_notifies(&mut self, now: Time) {
        self.notified_since.get_or_insert(now);
    }

    /// Takes what has arrived, and tells whether it is the answer to our ping and nothing else.
    pub fn hear(&mut self, bytes: &[u8]) -> bool {
        let is_pong = self.pinged_since.take().is_some() && bytes == PONG;
        (self.notified_since, self.answers_pings) = (None, self.answers_pings || is_pong);
        is_pong
    }

    /// `is_unacknowledged` asks the kernel. `may_close` is for a link that can be dialled again.
    pub fn poll(
        &mut self,
        now: Time,
        may_close: bool,
        is_unacknowledged: impl Fn() -> bool,
    ) -> Due {
        let waited = |since: Option<Time>| since.map_or(0, |since| now - since);
        let (notified, pinged) = (waited(self.notified_since), waited(self.pinged_since));
        let is_silent = || {
            (self.answers_pings && pinged >= PONG_TIMEOUT)
                || (notified.max(pinged) >= ACKNOWLEDGEMENT_TIMEOUT && is_unacknowledged())
        };
        if may_close && is_silent() {
            return Due::Close;
        }
        let is_in_doubt = notified >= DOUBT && self.pinged_since.is_none();
        if !is_in_doubt && now - self.pinged_at < PING_INTERVAL {
            return Due::Nothing;
        }
        self.pinged_at = now;
        self.pinged_since.get_or_insert(now);
        Due::Ping
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which something is due, up to the first close.
    fn dues(liveness: &mut Liveness, seconds: std::ops::Range<u64>, is_lost: bool) -> String {
        let mut all = String::new();
        for second in seconds {
            match liveness.poll(Time(second * SECOND), true, || is_lost) {
                Due::Nothing => {}
                Due::Ping => all += &format!("ping {second}, "),
                Due::Close => return all + &format!("close {second}"),
            }
        }
        all
    }

    #[test]
    fn a_proxy_that_never_answers_pings_is_kept_for_as_long_as_its_kernel_acknowledges() {
        let mut liveness = Liveness::new(Time(0));
        liveness.note_notifies(Time(0));
        assert_eq!(dues(&mut liveness, 0..40, false), "ping 2, ping 17, ping 32, ");
        liveness.hear(b"SIP/2.0 408");
        liveness.note_notifies(Time(40 * SECOND));
        assert_eq!(dues(&mut liveness, 40..99, true), "ping 42, close 45");
    }

    #[test]
    fn one_that_has_answered_a_ping_must_go_on_doing_so() {
        let mut liveness = Liveness::new(Time(0));
        assert_eq!(dues(&mut liveness, 0..16, false), "ping 15, ");
        assert!(liveness.hear(PONG) && !liveness.hear(PONG));
        assert_eq!(dues(&mut liveness, 16..99, false), "ping 30, close 38");
    }
}
