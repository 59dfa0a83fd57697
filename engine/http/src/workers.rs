//! Threads for work that would hold up the one thread that serves HTTP.
//!
//! Each kind of work has a few of its own, so that one which is slow or hung cannot take the
//! others' too.

use std::sync::Arc;

use tokio::sync::Semaphore;

pub struct Workers(Arc<Semaphore>);

impl Workers {
    pub fn new(count: usize) -> Self {
        Self(Semaphore::new(count).into())
    }

    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let permit = Arc::clone(&self.0).acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (job(), permit).0).await;
        done.expect("a job neither panics nor outlives the runtime")
    }
}
