//! The one tokio thread, for all that is off the way from PUBLISH to NOTIFY: HTTP, sensors, XMPP
//! and NATS.
//!
//! One is enough, since work that computes or blocks goes to small pools. That leaves the cores to
//! the shards.

use std::thread::JoinHandle;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

pub struct Background {
    pub runtime: Handle,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Background {
    /// `watch` is dropped when the thread ends, for any reason.
    pub fn start(watch: impl Send + 'static) -> std::io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().thread_name("worker").build()?;
        let ((stop, stopped), handle) = (oneshot::channel(), runtime.handle().clone());
        let thread = std::thread::Builder::new().name("background".into()).spawn(move || {
            let _watch = watch;
            let _ = runtime.block_on(stopped);
            // A request to some silent server must not hold up a stop.
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: handle, stop, thread })
    }

    pub fn stop(self) {
        drop(self.stop);
        let _ = self.thread.join();
    }
}
