//! How long a shard that awaits many answers sleeps, to let them gather.
//!
//! Being woken costs as much as fifty answers do. A proxy that is the bottleneck sends them a few
//! at a time, so the pause grows until each is followed by a good deal of work. It shrinks well
//! before a link or a socket could run dry in that time.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_micros(300);
const LONGEST: Duration = Duration::from_millis(4);
/// Work is counted in answers. The pause doubles below the first, and is halved above the second.
const LITTLE_WORK: usize = 112;
const MUCH_WORK: usize = 224;
const DATAGRAM_WORK: usize = 8;
const BYTES_PER_WORK: usize = 1024;

#[derive(Default)]
pub struct Pause {
    time: Duration,
    /// Since the last pause.
    work: usize,
    has_had_request: bool,
}

impl Pause {
    #[inline]
    pub fn note_answer(&mut self) {
        self.work += 1;
    }

    #[inline]
    pub fn note_sent(&mut self, bytes: usize, is_datagram: bool) {
        self.work += if is_datagram { DATAGRAM_WORK } else { bytes / BYTES_PER_WORK };
    }

    /// What follows from a request is not kept waiting for long.
    pub fn note_request(&mut self) {
        self.has_had_request = true;
    }

    pub fn next(&mut self) -> Duration {
        let time = match self.work {
            _ if self.has_had_request => SHORTEST,
            0..LITTLE_WORK => self.time * 2,
            LITTLE_WORK..=MUCH_WORK => self.time,
            _ => self.time / 2,
        };
        *self = Self { time: time.clamp(SHORTEST, LONGEST), ..Self::default() };
        self.time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_with_a_trickle_and_shrinks_with_a_flood_large_alerts_or_a_request() {
        let mut pause = Pause::default();
        let mut after = |answers, bytes, has_request: bool| {
            (0..answers).for_each(|_| pause.note_answer());
            pause.note_sent(bytes, false);
            has_request.then(|| pause.note_request());
            pause.next().as_micros()
        };
        assert_eq!([5; 6].map(|it| after(it, 0, false)), [300, 600, 1200, 2400, 4000, 4000]);
        assert_eq!([150, 1000].map(|it| after(it, 0, false)), [4000, 2000]);
        assert_eq!([after(2, 240 << 10, false), after(5, 0, true)], [1000, 300]);
    }
}
