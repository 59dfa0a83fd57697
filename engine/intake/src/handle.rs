//! How other threads have something done on the intake's thread.
//!
//! The intake alone owns the alerts, so they need no lock. Others queue a job, which is refused as
//! busy when the queue is full.

use std::time::Duration;

use capcast_model::limits;
use capcast_model::refusal::Refusal;
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::oneshot;

use crate::Intake;

const BUSY: Refusal = Refusal::Busy("the engine is busy or stopping");

pub type Job = Box<dyn FnOnce(&mut Intake) + Send>;

#[derive(Clone)]
pub struct IntakeHandle(Sender<Job>);

impl IntakeHandle {
    pub fn new() -> (Self, Receiver<Job>) {
        let (sender, receiver) = crossbeam_channel::bounded(limits::QUEUED_SUBMISSIONS);
        (Self(sender), receiver)
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Intake) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.send(job).await.map_err(|_| BUSY)
    }

    pub fn ask_and_wait<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Intake) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.send(job).blocking_recv().map_err(|_| BUSY)
    }

    /// The job is still done if its answer comes too late.
    pub fn ask_within<T: Send + 'static>(
        &self,
        longest_wait: Duration,
        job: impl FnOnce(&mut Intake) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (answer, answered) = crossbeam_channel::bounded(1);
        self.tell(move |intake| drop(answer.send(job(intake))));
        answered.recv_timeout(longest_wait).map_err(|_| BUSY)
    }

    /// Waits for nothing.
    pub fn tell(&self, job: impl FnOnce(&mut Intake) + Send + 'static) {
        drop(self.send(job));
    }

    pub fn waiting(&self) -> usize {
        self.0.len()
    }

    /// If the queue is full the job is dropped, and with it the sender of its answer.
    fn send<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Intake) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (answer, answered) = oneshot::channel();
        // Whoever asked may have hung up; what was done stands.
        drop(self.0.try_send(Box::new(|intake| drop(answer.send(job(intake))))));
        answered
    }
}
