//! Which of two nodes that hold a dialog keeps it.
//!
//! A node takes a dialog over from a copy, and then publishes a [`Claim`]. Whoever else holds the
//! dialog lets go if that claim is the stronger, and otherwise answers with a claim of its own. So
//! a dialog may have two owners for a moment, and never none.

use capcast_model::time::Time;
use capcast_records::Claim;

use crate::Notifier;
use crate::slots::Slot;
use crate::storage::CSEQ_STRIDE;

/// Our CSeqs come in terms of this many. An owner that may not have been the last begins a new one.
const TERM: u32 = 4 * CSEQ_STRIDE;
/// A stored record may lag by most of a term.
const TERMS_SKIPPED: u32 = 2;
const LAST_TERM: u32 = (1 << 31) / TERM - 2;

impl Notifier {
    /// Between equal claims, the same one of the two nodes always `yields`.
    pub fn handle_claims(&mut self, now: Time, claims: &[Claim], yields: bool) {
        let mut lost = Vec::new();
        for theirs in claims {
            let Some(slot) = self.stored_slot(theirs.tag) else { continue };
            let ours = self.claim_on(slot);
            // A node that was only cut off still has the subscriber's connection, and outbids.
            let has_only_way = theirs.is_stranded
                && theirs.remote_cseq == ours.remote_cseq
                && !self.hops[self.subscriptions[slot].hop()].is_down();
            let is_weaker =
                (ours.remote_cseq, ours.term, !yields) < (theirs.remote_cseq, theirs.term, yields);
            if is_weaker && !has_only_way {
                lost.push(slot);
                continue;
            }
            if theirs.term >= ours.term {
                self.transactions.end(&mut self.subscriptions[slot], &mut self.hops);
                self.begin_term(slot, theirs.term);
                self.settle(now, slot);
            }
            self.claim(slot);
        }
        self.let_go(now, lost);
    }

    /// Goes on with CSeqs above all that anyone can have used in this term, or in `other`. Each
    /// node starts at a place of its own, since a NOTIFY with a known CSeq may pass for a copy.
    pub(crate) fn begin_term(&mut self, slot: Slot, other: u32) {
        let (cseq, place) = (
            &mut self.subscriptions[slot].local_cseq,
            u32::from(self.settings.node()) % CSEQ_STRIDE,
        );
        *cseq = (*cseq)
            .max(((*cseq / TERM).max(other) + 1 + TERMS_SKIPPED).min(LAST_TERM) * TERM + place);
        self.storage.log().mark_changed(slot, &mut self.subscriptions[slot]);
    }

    /// Another node seems to have taken the dialog over, and so to have begun a term.
    pub(crate) fn outbid(&mut self, slot: Slot) {
        self.begin_term(slot, self.claim_on(slot).term + 1 + TERMS_SKIPPED);
        self.claim(slot);
    }

    pub(crate) fn claim(&mut self, slot: Slot) {
        self.storage.log().mark_changed(slot, &mut self.subscriptions[slot]);
        self.handover.claims.push(self.claim_on(slot));
    }

    fn claim_on(&self, slot: Slot) -> Claim {
        let subscription = &self.subscriptions[slot];
        let hop = &self.hops[subscription.hop()];
        Claim {
            tag: subscription.tag(),
            remote_cseq: subscription.remote_cseq(),
            term: subscription.local_cseq / TERM,
            is_stranded: hop.is_down() && hop.cannot_be_dialled(),
        }
    }
}
