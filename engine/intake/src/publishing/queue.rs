//! The PUBLISH requests that wait for the intake, and the order in which they are taken.
//!
//! The most urgent goes first. One that references an alert which came before it waits for that, and
//! lends it its rank. Large ones are read on other threads meanwhile, so that they hold up nothing
//! else.

use std::sync::Arc;
use std::time::Instant;

use capcast_access::Proof;
use capcast_alerts::{Policy, Preview, pool_for, prepare_parts};
use capcast_model::alert::Rank;
use capcast_model::refusal::Refusal;
use capcast_model::{content, limits};
use capcast_protocol::mime;
use capcast_protocol::mime::MediaType;
use capcast_protocol::sip::Name;
use capcast_shard::mail::Submission;
use capcast_shard::transactions::RequestId;
use crossbeam_channel::{Receiver, Sender};
use rayon::prelude::*;

use super::Candidates;

/// Requests are taken together, and share a sync, up to these limits.
const BATCH: usize = 64;
const BATCH_BYTES: usize = 128 << 10;

type Body = Result<Candidates, Refusal>;

pub struct Request {
    pub submission: Arc<Submission<Proof>>,
    pub id: RequestId,
    pub came_at: Instant,
}

/// A large request's number, and its alerts.
pub struct Read(u64, Body);

pub struct Queue {
    /// In the order of arrival.
    waiting: Vec<Waiting>,
    last_number: u64,
    reads: (Sender<Read>, Receiver<Read>),
}

struct Waiting {
    request: Request,
    number: u64,
    preview: Preview,
    /// Its own, or that of one which waits for it.
    rank: Rank,
    /// The numbers of earlier ones that it waits for.
    after: Vec<u64>,
    stage: Stage,
}

enum Stage {
    Unread,
    /// On the pool for this rank.
    Reading(Rank),
    Read(Body),
}

impl Default for Queue {
    fn default() -> Self {
        let reads = crossbeam_channel::bounded(limits::WAITING_SUBMISSIONS + 1);
        Self { waiting: Vec::new(), last_number: 0, reads }
    }
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// What comes from here is for [`note_read`](Self::note_read).
    pub fn reads(&self) -> Receiver<Read> {
        self.reads.1.clone()
    }

    /// If there is no room, this gives back the least urgent, which may be the same.
    pub fn push(&mut self, request: Request) -> Option<Request> {
        let preview = Preview::of(&request.submission.request);
        let earlier = self.waiting.iter().filter(|earlier| preview.follows(&earlier.preview));
        let after: Vec<_> = earlier.map(|earlier| earlier.number).collect();
        let (rank, mut awaited) = (preview.rank(), after.clone());
        for earlier in self.waiting.iter_mut().rev() {
            if earlier.rank > rank && awaited.contains(&earlier.number) {
                earlier.rank = rank;
                awaited.extend(&earlier.after);
            }
        }
        self.last_number += 1;
        let (number, stage) = (self.last_number, Stage::Unread);
        self.waiting.push(Waiting { request, number, preview, rank, after, stage });

        let unread = self.waiting.iter().filter(|it| matches!(it.stage, Stage::Unread));
        let is_full = self.waiting.len() > limits::WAITING_SUBMISSIONS;
        let last = unread.filter(|_| is_full).max_by_key(|it| (it.rank, it.number))?.number;
        self.remove(last).map(|waiting| waiting.request)
    }

    pub fn note_read(&mut self, Read(number, body): Read) {
        if let Some(waiting) = self.waiting.iter_mut().find(|it| it.number == number) {
            waiting.stage = Stage::Read(body);
        }
    }

    pub fn has_ready(&self) -> bool {
        self.waiting.iter().any(Waiting::is_ready)
    }

    /// The most urgent that can be taken now, with their alerts.
    pub fn take(&mut self, policy: &Arc<Policy>) -> Vec<(Request, Body)> {
        while let Ok(read) = self.reads.1.try_recv() {
            self.note_read(read);
        }
        self.begin_reading(policy);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH {
            let ready = self.waiting.iter().filter(|it| it.is_ready());
            let Some(next) = ready.min_by_key(|it| it.rank) else { break };
            let size = next.request.submission.request.len();
            bytes += if next.preview.is_large { BATCH_BYTES } else { size };
            if bytes > BATCH_BYTES {
                break;
            }
            batch.extend(self.remove(next.number));
        }
        let finish = |Waiting { request, stage, .. }| {
            let body = match stage {
                Stage::Read(body) => body,
                _ => read_body(&request.submission, policy),
            };
            (request, body)
        };
        batch.into_par_iter().map(finish).collect()
    }

    /// Each pool is given only as many as it can work on, so that a later one can still overtake.
    fn begin_reading(&mut self, policy: &Arc<Policy>) {
        let is_due = |it: &Waiting| it.preview.is_large && matches!(it.stage, Stage::Unread);
        let mut due: Vec<_> =
            (0..self.waiting.len()).filter(|&at| is_due(&self.waiting[at])).collect();
        due.sort_by_key(|&at| self.waiting[at].rank);
        for at in due {
            let Waiting { rank, number, ref request, .. } = self.waiting[at];
            let (submission, policy) = (Arc::clone(&request.submission), Arc::clone(policy));
            let Some(pool) = pool_for(rank) else {
                self.waiting[at].stage = Stage::Read(read_body(&submission, &policy));
                continue;
            };
            let shares_pool = |it: &&Waiting| matches!(it.stage, Stage::Reading(its) if its.severity() == rank.severity());
            // Reading one alert keeps two threads busy.
            if self.waiting.iter().filter(shares_pool).count()
                < pool.current_num_threads().div_ceil(2)
            {
                let reads = self.reads.0.clone();
                pool.spawn(move || drop(reads.send(Read(number, read_body(&submission, &policy)))));
                self.waiting[at].stage = Stage::Reading(rank);
            }
        }
    }

    fn remove(&mut self, number: u64) -> Option<Waiting> {
        self.waiting.iter_mut().for_each(|it| it.after.retain(|&earlier| earlier != number));
        let at = self.waiting.iter().position(|it| it.number == number)?;
        Some(self.waiting.remove(at))
    }
}

impl Waiting {
    fn is_ready(&self) -> bool {
        self.after.is_empty() && (!self.preview.is_large || matches!(self.stage, Stage::Read(_)))
    }
}

fn read_body(submission: &Submission<Proof>, policy: &Policy) -> Body {
    let (message, proof) = (submission.message(), &submission.sender);
    let is_alert = |kind: &MediaType| kind.is_cap() || kind.is(mime::EDXL_DE);
    let parts = content::parts(&message, mime::CAP, is_alert)?;
    // A signature covers an alert, but not the header that would end a publication.
    if !proof.is_protected && message.get(Name::SipIfMatch).is_some() {
        return Err(Refusal::Unprotected);
    }
    prepare_parts(&parts, &proof.publisher, &policy.gazetteer)
}
