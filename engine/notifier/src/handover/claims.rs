//! Which of two nodes that hold a dialog keeps it.
//!
//! A node takes a dialog over from a copy, and then publishes a [`Claim`]. Whoever else holds the
//! dialog lets go if that claim is the stronger, and otherwise answers with a claim of its own. So
//! a dialog may have two owners for a moment, and never none.

use capcast_records::Claim;

use super::Handover;
use crate::next_hops::NextHops;
use crate::storage::CSEQ_STRIDE;
use crate::subscriptions::Subscription;

/// Our CSeqs come in terms of this many. An owner that may not have been the last begins a new one.
const TERM: u32 = 4 * CSEQ_STRIDE;
/// A stored record may lag by most of a term.
const TERMS_SKIPPED: u32 = 2;
const LAST_TERM: u32 = (1 << 31) / TERM - 2;

/// What this node does about another's claim on a dialog that it holds.
#[derive(Clone, Copy)]
pub enum Ruling {
    LetGo,
    /// It answers with its own claim, after beginning a new term if it has to get above theirs.
    Keep {
        needs_new_term: bool,
    },
}

/// Between equal claims, the same one of the two nodes always `yields`.
pub fn rule_on(
    theirs: &Claim,
    subscription: &Subscription,
    hops: &NextHops,
    yields: bool,
) -> Ruling {
    let ours = claim_on(subscription, hops);
    // A node that was only cut off still has the subscriber's connection, and so keeps the dialog.
    let has_only_way = theirs.is_stranded
        && theirs.remote_cseq == ours.remote_cseq
        && !hops[subscription.hop()].is_down();
    let is_weaker =
        (ours.remote_cseq, ours.term, !yields) < (theirs.remote_cseq, theirs.term, yields);
    if is_weaker && !has_only_way {
        Ruling::LetGo
    } else {
        Ruling::Keep { needs_new_term: theirs.term >= ours.term }
    }
}

/// The term that another node will have begun, if it has taken this dialog over.
pub fn presumed_term(subscription: &Subscription) -> u32 {
    term_after(subscription.local_cseq / TERM)
}

impl Handover {
    /// Goes on with CSeqs above all that anyone can have used in this term, or in `other`. Each
    /// node starts at a place of its own, since a NOTIFY with a known CSeq may pass for a copy.
    pub fn begin_term(&self, subscription: &mut Subscription, other: u32) {
        let place = u32::from(self.presence.as_ref().map_or(0, |it| it.mark)) % CSEQ_STRIDE;
        let term = term_after((subscription.local_cseq / TERM).max(other)).min(LAST_TERM);
        subscription.local_cseq = subscription.local_cseq.max(term * TERM + place);
    }

    /// The claim goes out with the next batch, which must also have the dialog's record.
    pub fn claim(&mut self, subscription: &Subscription, hops: &NextHops) {
        self.claims.push(claim_on(subscription, hops));
    }
}

fn term_after(term: u32) -> u32 {
    term + 1 + TERMS_SKIPPED
}

fn claim_on(subscription: &Subscription, hops: &NextHops) -> Claim {
    let hop = &hops[subscription.hop()];
    Claim {
        tag: subscription.tag(),
        remote_cseq: subscription.remote_cseq(),
        term: subscription.local_cseq / TERM,
        is_stranded: hop.is_down() && hop.cannot_be_dialled(),
    }
}
