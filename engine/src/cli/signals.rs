//! Waiting for Ctrl-C or SIGTERM.

use nix::sys::signal::{SigSet, Signal};

/// Calls `then` on a thread of its own when the process is asked to stop. A second signal ends the
/// process at once. This must come before any other thread is started, since they inherit its mask.
pub fn on_stop(then: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM].into_iter().collect();
    signals.thread_block()?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        let _ = signals.wait();
        then();
        let _ = signals.wait();
        std::process::exit(1);
    })?;
    Ok(())
}
