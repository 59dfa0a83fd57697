//! Waits for Ctrl-C, SIGTERM and SIGHUP.
//!
//! They are blocked in all threads and taken by one, so what follows from them is ordinary code and
//! not a signal handler.

use nix::sys::signal::{SigSet, Signal};

/// Calls `stop` on a thread of its own when the process is asked to stop, and `hang_up` for each
/// SIGHUP before that. A second request to stop ends the process at once.
///
/// This must come before any other thread is started, since they inherit its mask.
pub fn listen(
    stop: impl FnOnce() + Send + 'static,
    hang_up: impl Fn() + Send + 'static,
) -> anyhow::Result<()> {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    signals.thread_block()?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        while signals.wait() == Ok(Signal::SIGHUP) {
            hang_up();
        }
        stop();
        while signals.wait() == Ok(Signal::SIGHUP) {}
        std::process::exit(1);
    })?;
    Ok(())
}
