//! Messages to a shard from other threads.
//!
//! Each shard has one bounded mailbox, and an eventfd that wakes it only while it sleeps. Other
//! threads may wait for room. A shard never does, since two that waited for each other would stop.

mod submission;

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use capcast_model::alert::{AlertChange, Reach};
use capcast_model::flow::{Flow, LinkId, ShardId};
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::question::{Findings, Question};
use capcast_model::time::Time;
use capcast_notifier::outgoing::Outgoing;
use capcast_notifier::{Answer, Asker};
use capcast_records::{Claim, DialogCopies};
use crossbeam_channel::{Receiver, Sender, TrySendError};
use nix::sys::eventfd::{EfdFlags, EventFd};
pub use submission::{Submission, checked};
use tokio::sync::oneshot;

/// Of one run within a batch.
const USUAL_ANSWERS: usize = 16;

pub enum Mail {
    Batch(Batch),
    AlertChanges(Arc<[AlertChange]>),
    CountRecipients(Arc<Reach>, Box<dyn Asker<u64> + Send>),
    Question(Question, Box<dyn Asker<Findings> + Send>),
    /// From the intake, for the flow that a PUBLISH came on.
    Response {
        flow: Flow,
        bytes: Vec<u8>,
    },
    /// Whether the shard's batch is on disk.
    Stored(bool),
    /// The store wants every subscription written again.
    NewLog,
    /// There is a new policy.
    Reloaded,
    /// Asks whether all that was under way is done.
    WindDown(Sender<bool>),
    Stop,

    // In a cluster.
    /// It has heard whom it has lost while it was away, so sending may begin.
    Proceed,
    /// To our NOTIFYs, which reached another node.
    Answers(Vec<Answer>),
    /// Another node's claims, and whether this node yields where its own are as strong.
    Claims(Arc<Vec<Claim>>, bool),
    /// Dialogs that another node has let go.
    Released(Arc<DialogCopies>),
    Copy(Vec<Tag>, oneshot::Sender<DialogCopies>),
    TakeOver {
        copies: DialogCopies,
        has_crashed: bool,
        done: oneshot::Sender<()>,
    },
    /// Refreshes, with all that other nodes have of their dialogs, and whether every node answered.
    StrayRefreshes(Vec<Submission<Option<Arc<str>>>>, Arc<Vec<DialogCopies>>, bool),
    /// Answers once all that the shard has is with the store.
    Flush(oneshot::Sender<()>),
}

/// All that one shard has for another after one turn, in order.
#[derive(Default)]
pub struct Batch {
    pub items: Vec<Item>,
    /// What the items' ranges refer to.
    pub bytes: Vec<u8>,
    /// How many the items have.
    answers: usize,
}

pub enum Item {
    /// For the shard that owns the dialog.
    Request {
        flow: Flow,
        tag: Tag,
        account: Option<Arc<str>>,
        bytes: Range<usize>,
    },
    Answers(Vec<Answer>),
    Written {
        link: LinkId,
        bytes: usize,
        /// In place of the buffer that they came in, or their shard would make a new one each time.
        spare: Option<Vec<u8>>,
    },
    /// With the time, if the other end closed it.
    LinkDown(LinkId, Option<Time>),
    LinkUp(LinkId),
    /// For the shard that owns the link.
    Response {
        link: LinkId,
        bytes: Range<usize>,
    },
    Notifies {
        link: LinkId,
        from: ShardId,
        bytes: Outgoing,
    },
}

impl Batch {
    pub fn pack(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    #[inline]
    pub fn push_answer(&mut self, answer: Answer) {
        self.answers += 1;
        match self.items.last_mut() {
            Some(Item::Answers(answers)) => answers.push(answer),
            _ => {
                let mut answers = Vec::with_capacity(USUAL_ANSWERS);
                answers.push(answer);
                self.items.push(Item::Answers(answers));
            }
        }
    }

    pub fn size(&self) -> usize {
        let answers = self.answers * size_of::<Answer>();
        self.bytes.len() + self.items.len() * size_of::<Item>() + answers
    }
}

/// Wakes a sleeping shard. While the shard is awake, mail costs no system call.
struct Waker {
    descriptor: EventFd,
    is_wanted: AtomicBool,
}

#[derive(Clone)]
pub struct Mailbox {
    sender: Sender<Mail>,
    waker: Arc<Waker>,
}

pub struct Inbox {
    receiver: Receiver<Mail>,
    waker: Arc<Waker>,
}

pub fn channel() -> std::io::Result<(Mailbox, Inbox)> {
    let (sender, receiver) = crossbeam_channel::bounded(limits::MAILBOX_ITEMS);
    let waker = Arc::new(Waker {
        descriptor: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        is_wanted: false.into(),
    });
    Ok((Mailbox { sender, waker: Arc::clone(&waker) }, Inbox { receiver, waker }))
}

impl Mailbox {
    /// Waits for room, so a shard must never call it. Mail for a shard that has gone is dropped.
    pub fn send(&self, mail: Mail) {
        if self.sender.send(mail).is_ok() {
            self.wake();
        }
    }

    pub fn waiting(&self) -> usize {
        self.sender.len()
    }

    /// Leaves the batch as it is if there is no room.
    pub fn try_send(&self, batch: &mut Batch) {
        match self.sender.try_send(Mail::Batch(std::mem::take(batch))) {
            Err(TrySendError::Full(Mail::Batch(returned))) => *batch = returned,
            _ => self.wake(),
        }
    }

    fn wake(&self) {
        fence(Ordering::SeqCst);
        if self.waker.is_wanted.swap(false, Ordering::SeqCst) {
            self.waker.descriptor.write(1).expect("an event counter that is read cannot overflow");
        }
    }
}

impl Inbox {
    /// The mail that is there now.
    pub fn collect(&self) -> impl Iterator<Item = Mail> {
        self.waker.is_wanted.store(false, Ordering::Relaxed);
        self.receiver.try_iter().take(self.receiver.len())
    }

    /// Resets the waker, so that the next mail wakes the shard. Tells whether there is no mail
    /// already.
    pub fn prepare_to_sleep(&self) -> bool {
        // It fails if there is nothing to reset.
        let _ = self.waker.descriptor.read();
        self.waker.is_wanted.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        self.receiver.is_empty()
    }

    /// Readable when mail has come for a shard that sleeps.
    pub fn waker(&self) -> BorrowedFd<'_> {
        self.waker.descriptor.as_fd()
    }
}
