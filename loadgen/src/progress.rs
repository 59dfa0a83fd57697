//! Shows a progress bar for one phase of a run. It also measures how long the count has stood
//! still, which is how a run decides that the server has stopped answering.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on standard error, if that is a terminal.
pub struct Progress {
    bar: ProgressBar,
    advanced_at: Instant,
}

impl Progress {
    pub fn new(phase: &'static str, total: u64) -> Self {
        let style = ProgressStyle::with_template("{msg:>11} {bar:40} {human_pos}/{human_len}")
            .expect("the template is valid");
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_message(phase)
            .with_finish(ProgressFinish::AndClear);
        Self { bar, advanced_at: Instant::now() }
    }

    /// Returns how long the count has stood still.
    pub fn note(&mut self, done: u64) -> Duration {
        if done != self.bar.position() {
            self.bar.set_position(done);
            self.advanced_at = Instant::now();
        }
        self.advanced_at.elapsed()
    }
}
