//! Lines on their way to a file or pipe that may hang: the log, and the audit record.
//!
//! Adding a line never waits for that. A thread of its own writes them in order, and tries again
//! what fails. When too many wait, new ones are dropped and counted, and a note marks the gap.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;

use crate::metrics::Overdue;

/// Lines that have waited this long are a problem.
const LATE: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Where a spool's lines go.
pub trait Sink: Send + 'static {
    /// If it fails, it is called again with what it has left in `lines`.
    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()>;

    /// Adds a line to the spool which says that so many are missing before it.
    fn note_gap(&self, spool: &Spool, dropped: u64);
}

pub struct Spool {
    queue: Mutex<Queue>,
    has_work: Condvar,
    has_written: Condvar,
    /// For the lines that wait. As many more may be in the sink's hands.
    most_bytes: usize,
    unwritten_bytes: Overdue,
    dropped_lines: Counter,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// When the first of `lines` came, and the first of those that are being written.
    waiting_since: Option<Instant>,
    writing_since: Option<Instant>,
    /// Bytes since the start.
    added: u64,
    written: u64,
    /// Since the last note of a gap.
    dropped: u64,
}

impl Spool {
    /// Its thread runs until the process ends.
    pub fn start(
        name: &str,
        sink: impl Sink,
        most_bytes: usize,
        (unwritten_bytes, dropped_lines): (Overdue, Counter),
    ) -> io::Result<Arc<Self>> {
        let spool = Arc::new(Self {
            queue: Mutex::default(),
            has_work: Condvar::new(),
            has_written: Condvar::new(),
            most_bytes,
            unwritten_bytes,
            dropped_lines,
        });
        let own = Arc::clone(&spool);
        std::thread::Builder::new().name(name.into()).spawn(move || own.run(sink))?;
        Ok(spool)
    }

    /// Takes whole lines.
    pub fn add(&self, lines: &[u8]) {
        let mut queue = self.queue();
        if queue.lines.len() + lines.len() > self.most_bytes {
            let count = memchr::memchr_iter(b'\n', lines).count() as u64;
            queue.dropped += count;
            self.dropped_lines.inc_by(count);
        } else if !lines.is_empty() {
            queue.lines.extend_from_slice(lines);
            queue.added += lines.len() as u64;
            queue.waiting_since.get_or_insert_with(Instant::now);
            self.show(&queue);
            self.has_work.notify_one();
        }
    }

    /// Waits until what has been added so far is written, and tells whether it is.
    pub fn wait(&self, longest_wait: Duration) -> bool {
        let queue = self.queue();
        let goal = queue.added;
        let waited =
            self.has_written.wait_timeout_while(queue, longest_wait, |now| now.written < goal);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    fn run(&self, mut sink: impl Sink) {
        loop {
            let (lines, dropped) = self.take();
            if dropped > 0 {
                sink.note_gap(self, dropped);
            }
            let mut rest = &lines[..];
            while sink.write(&mut rest).is_err() {
                std::thread::sleep(RETRY_INTERVAL);
            }
            let mut queue = self.queue();
            queue.written += lines.len() as u64;
            queue.writing_since = None;
            self.show(&queue);
            self.has_written.notify_all();
        }
    }

    fn take(&self) -> (Vec<u8>, u64) {
        let waited = self.has_work.wait_while(self.queue(), |queue| queue.lines.is_empty());
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
        queue.writing_since = queue.waiting_since.take();
        (std::mem::take(&mut queue.lines), std::mem::take(&mut queue.dropped))
    }

    fn show(&self, queue: &Queue) {
        let bytes = (queue.added - queue.written) as i64;
        match queue.writing_since.or(queue.waiting_since) {
            Some(oldest) => self.unwritten_bytes.set_from(oldest + LATE, bytes),
            None => self.unwritten_bytes.clear(),
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
