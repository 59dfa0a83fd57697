//! Putting one question to all of this node's shards, and collecting their answers.
//!
//! The intake asks how many subscribers an alert would reach, and operators ask where subscribers
//! are or why one has no alert. A shard answers between its other work, so each answer comes back
//! over a channel.

use std::sync::Arc;
use std::time::Duration;

use capcast_model::alert::Reach;
use capcast_model::question::{Findings, Question};
use capcast_model::refusal::Refusal;
use capcast_notifier::Asker;
use tokio::sync::oneshot;

use crate::mail::{Mail, Mailbox};

/// A shard answers only when no alert is being matched.
const TIMEOUT: Duration = Duration::from_secs(15);

/// Each shard sends one count.
pub struct Counting {
    pub counts: crossbeam_channel::Receiver<u64>,
    pub shards: usize,
}

impl Counting {
    pub fn begin(shards: &[Mailbox], reach: Reach) -> Self {
        let ((answers, counts), reach) =
            (crossbeam_channel::bounded(shards.len()), Arc::new(reach));
        for shard in shards {
            shard
                .send(Mail::CountRecipients(Arc::clone(&reach), Box::new(Caller(answers.clone()))));
        }
        Self { counts, shards: shards.len() }
    }
}

/// Asks this node's shards.
pub async fn ask(shards: &[Mailbox], question: &Question) -> Result<Findings, Refusal> {
    let send = |shard: &Mailbox| {
        let (answer, answered) = oneshot::channel();
        shard.send(Mail::Question(question.clone(), Box::new(Caller(answer))));
        answered
    };
    let answers = futures_util::future::try_join_all(shards.iter().map(send));
    let Ok(Ok(answers)) = tokio::time::timeout(TIMEOUT, answers).await else {
        return Err(Refusal::Busy("the shards are busy with alerts"));
    };
    let mut all = Findings::default();
    answers.into_iter().for_each(|more| all.add(more));
    Ok(all)
}

/// The sending end of the channel on which a caller waits. It may have stopped waiting.
struct Caller<Sender>(Sender);

impl Asker<u64> for Caller<crossbeam_channel::Sender<u64>> {
    fn answer(self: Box<Self>, count: u64) {
        let _ = self.0.try_send(count);
    }
}

impl Asker<Findings> for Caller<oneshot::Sender<Findings>> {
    fn is_waiting(&self) -> bool {
        !self.0.is_closed()
    }

    fn answer(self: Box<Self>, findings: Findings) {
        drop(self.0.send(findings));
    }
}
