//! The threads that the engine cannot do without.
//!
//! An engine that had lost a shard or its intake would look alive and warn nobody. So each thread
//! reports its own end, whatever the cause, and the process then stops.

use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender};

pub struct Threads {
    running: Vec<JoinHandle<()>>,
    ended: Sender<&'static str>,
}

/// Reports the end of the thread that owns it.
pub struct Watch(Sender<&'static str>, &'static str);

impl Drop for Watch {
    fn drop(&mut self) {
        let _ = self.0.try_send(self.1);
    }
}

impl Threads {
    /// Also gives the channel on which the name of the first thread to end arrives.
    pub fn new() -> (Self, Receiver<&'static str>) {
        let (ended, names) = crossbeam_channel::bounded(1);
        (Self { running: Vec::new(), ended }, names)
    }

    /// For a thread that is spawned elsewhere, and must own the result.
    pub fn watch(&self, name: &'static str) -> Watch {
        Watch(self.ended.clone(), name)
    }

    pub fn add(&mut self, thread: JoinHandle<()>) {
        self.running.push(thread);
    }

    pub fn spawn(
        &mut self,
        name: &'static str,
        work: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<()> {
        let watch = self.watch(name);
        let watched = move || {
            let _watch = watch;
            work();
        };
        self.add(std::thread::Builder::new().name(name.into()).spawn(watched)?);
        Ok(())
    }

    pub fn join(&mut self) {
        // A thread that panicked has already said why.
        self.running.drain(..).for_each(|thread| drop(thread.join()));
    }
}
