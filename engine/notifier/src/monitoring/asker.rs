//! Whoever waits for the answer to a question that takes the notifier many turns.
//!
//! The driver supplies the channel, so the notifier needs to know nothing of threads or runtimes.

pub trait Asker<T> {
    /// Whether the answer is still wanted.
    fn is_waiting(&self) -> bool {
        true
    }

    fn answer(self: Box<Self>, answer: T);
}
