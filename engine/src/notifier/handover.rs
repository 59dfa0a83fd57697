//! Dialogs that pass from one node of a cluster to another.
//!
//! A node takes a dialog over from a copy, and then publishes a [`Claim`]. Whoever else holds the
//! dialog lets go if that claim is the stronger, and otherwise answers with a claim of its own. So
//! a dialog may have two owners for a moment, and never none.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::board::is_for;
use super::journal::CSEQ_STRIDE;
use super::ledger::{Reason, State};
use super::subscription::Flags;
use super::table::Slot;
use super::{FlowFor, Notifier};
use crate::bulletin::{AlertId, Bulletin, Fingerprint, RollId};
use crate::clock::{Moment, Time};
use crate::cluster::Entry;
use crate::keys::Tag;
use crate::limits;
use crate::store::records::{SubscriptionRecord, decode};
use crate::tally::Count;

/// Our CSeqs come in terms of this many. An owner that may not have been the last begins a new one.
const TERM: u32 = 4 * CSEQ_STRIDE;
/// A stored record may lag by most of a term.
const TERMS_SKIPPED: u32 = 2;
/// The most that a living owner sends between giving a copy and hearing the claim.
const CSEQS_SKIPPED: u32 = 16;
const LAST_TERM: u32 = (1 << 31) / TERM - 2;

/// The later refresh is the stronger, and after that the later term.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub tag: Tag,
    remote_cseq: u32,
    term: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Dossiers {
    /// What the dialogs' lists are indexes into.
    pub alerts: Vec<Fingerprint>,
    pub dialogs: Vec<Dossier>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Dossier {
    pub tag: Tag,
    /// A [`SubscriptionRecord`]; empty from a node that has let go.
    pub record: Vec<u8>,
    pub is_verified: bool,
    /// Milliseconds.
    pub paced_for: u16,
    pub acknowledged: SmallVec<[u32; 4]>,
    /// A message of each chain of which it was sent anything.
    pub enrolled: SmallVec<[u32; 4]>,
}

#[derive(Default)]
pub struct Handover {
    known: HashMap<Fingerprint, (RollId, Option<AlertId>)>,
    names: HashMap<RollId, Fingerprint>,
    /// The rolls to which each Update or Cancel goes.
    followers: HashMap<AlertId, Vec<RollId>>,
    /// Acknowledgements of alerts that a node which was cut off is about to share.
    early: Vec<(Fingerprint, Tag)>,
    claims: Vec<Claim>,
    farewells: Vec<Dossiers>,
}

impl Handover {
    pub fn has_news(&self) -> bool {
        !self.claims.is_empty() || !self.farewells.is_empty()
    }

    pub fn take_news(&mut self) -> impl Iterator<Item = Entry> {
        let claims = Some(std::mem::take(&mut self.claims)).filter(|claims| !claims.is_empty());
        claims.map(Entry::Claims).into_iter().chain(self.farewells.drain(..).map(Entry::Farewell))
    }
}

impl Dossiers {
    pub fn index_of(&mut self, alert: Fingerprint) -> u32 {
        self.alerts.iter().rposition(|known| *known == alert).unwrap_or_else(|| {
            self.alerts.push(alert);
            self.alerts.len() - 1
        }) as u32
    }

    fn named<'d>(&'d self, indexes: &'d [u32]) -> impl Iterator<Item = Fingerprint> + 'd {
        indexes.iter().filter_map(|&at| self.alerts.get(at as usize).copied())
    }
}

impl Notifier {
    pub(super) fn note_for_handover(&mut self, bulletin: &Bulletin) {
        let state = &mut self.handover;
        match *bulletin {
            Bulletin::Post(ref alert) => {
                state.known.insert(alert.fingerprint, (alert.roll, Some(alert.id)));
                state.names.insert(alert.roll, alert.fingerprint);
                let early: Vec<_> =
                    state.early.extract_if(.., |(known, _)| *known == alert.fingerprint).collect();
                for (fingerprint, tag) in early {
                    self.table
                        .find_tag(tag)
                        .into_iter()
                        .for_each(|slot| _ = self.credit(slot, fingerprint));
                }
            }
            Bulletin::Recall(fingerprint, roll) => {
                state.known.insert(fingerprint, (roll, None));
                state.names.entry(roll).or_insert(fingerprint);
            }
            Bulletin::Follow { alert, ref rolls } => {
                _ = state.followers.insert(alert, rolls.clone())
            }
            Bulletin::Retire(alert) | Bulletin::Remove(alert) => _ = state.followers.remove(&alert),
            Bulletin::Forget(roll) => {
                state.names.remove(&roll);
                state.known.retain(|_, (known, _)| *known != roll);
            }
            Bulletin::Offer { .. } => {}
        }
    }

    pub fn has_dialog(&self, tag: Tag) -> bool {
        self.table.find_tag(tag).is_some()
    }

    /// Copies of those of these dialogs that this shard has. They stay here until they are claimed.
    pub fn copy_dialogs(&self, now: Moment, tags: &[Tag]) -> Dossiers {
        let mut slots: Vec<_> = tags.iter().filter_map(|&tag| self.stored_slot(tag)).collect();
        slots.sort_unstable();
        slots.dedup();
        let mut dossiers = self.deliveries_of(now.time, &slots);
        for (dossier, &slot) in dossiers.dialogs.iter_mut().zip(&slots) {
            dossier.record =
                postcard::to_stdvec(&self.record(now, slot)).expect("records can be written");
        }
        if !slots.is_empty() {
            self.rolls.find(&slots, &self.table, |roll, at| {
                let index = self.handover.names.get(&roll).map(|&name| dossiers.index_of(name));
                dossiers.dialogs[at].enrolled.extend(index);
            });
        }
        dossiers
    }

    /// Takes over dialogs of a node that has gone. If it `has_crashed`, it may have sent more than
    /// it said, so each counts as having been sent all that it matches.
    pub fn inherit(
        &mut self,
        now: Moment,
        dossiers: &Dossiers,
        has_crashed: bool,
        flow_for: &mut FlowFor,
    ) {
        for dossier in &dossiers.dialogs {
            let Some(slot) = self.take_in(now, (dossiers, dossier), has_crashed, flow_for) else {
                continue;
            };
            self.begin_term(slot, 0);
            self.claim(slot);
            self.settle(now.time, slot);
        }
    }

    /// For a refresh of another node's dialog, which `serve` deals with. The dialog is taken over
    /// only if that accepts it, so a stray or stale request moves nothing.
    pub fn host(
        &mut self,
        now: Moment,
        copy: (&Dossiers, &Dossier),
        flow_for: &mut FlowFor,
        serve: impl FnOnce(&mut Self),
    ) {
        let Some(slot) = self.take_in(now, copy, false, flow_for) else { return serve(self) };
        let subscription = &mut self.table[slot];
        subscription.local_cseq = subscription.local_cseq.saturating_add(CSEQS_SKIPPED);
        let (generation, remote_cseq) = (subscription.generation, subscription.remote_cseq);
        serve(self);
        match &self.table[slot] {
            now if now.generation != generation => {}
            now if now.remote_cseq > remote_cseq => self.claim(slot),
            _ => self.release(slot),
        }
    }

    /// Between equal claims, the same one of the two nodes always `yields`.
    pub fn handle_claims(&mut self, now: Time, claims: &[Claim], yields: bool) {
        let mut lost = Vec::new();
        for theirs in claims {
            let Some(slot) = self.stored_slot(theirs.tag) else { continue };
            let ours = self.claim_on(slot);
            if (ours.remote_cseq, ours.term, !yields) < (theirs.remote_cseq, theirs.term, yields) {
                lost.push(slot);
            } else {
                if theirs.term >= ours.term {
                    self.end_transaction(slot);
                    self.begin_term(slot, theirs.term);
                    self.settle(now, slot);
                }
                self.claim(slot);
            }
        }
        lost.sort_unstable();
        lost.dedup();
        let mut farewell = self.deliveries_of(now, &lost);
        farewell
            .dialogs
            .retain(|dossier| dossier.paced_for > 0 || !dossier.acknowledged.is_empty());
        self.handover
            .farewells
            .extend(Some(farewell).filter(|farewell| !farewell.dialogs.is_empty()));
        lost.into_iter().for_each(|slot| self.release(slot));
    }

    /// What an old owner did while both of us held these dialogs.
    pub fn handle_farewell(&mut self, now: Time, dossiers: &Dossiers) {
        for dossier in &dossiers.dialogs {
            let Some(slot) = self.stored_slot(dossier.tag) else { continue };
            for alert in dossiers.named(&dossier.acknowledged) {
                if !self.credit(slot, alert) {
                    let early = &mut self.handover.early;
                    early.truncate(if early.len() < limits::EARLY_ACKNOWLEDGEMENTS {
                        usize::MAX
                    } else {
                        0
                    });
                    early.push((alert, dossier.tag));
                }
            }
            let subscription = &mut self.table[slot];
            if !subscription.is(Flags::IN_FLIGHT) && subscription.wait == 0 {
                subscription.set_sent_at(now);
            }
            subscription.pace_until(subscription.paced_until().max(now + dossier.paced_for.into()));
        }
    }

    /// Goes on with CSeqs above all that anyone can have used in this term, or in `other`. Each
    /// node starts at a place of its own, since a NOTIFY with a known CSeq may pass for a copy.
    fn begin_term(&mut self, slot: Slot, other: u32) {
        let (cseq, place) =
            (&mut self.table[slot].local_cseq, u32::from(self.settings.node()) % CSEQ_STRIDE);
        *cseq = (*cseq)
            .max(((*cseq / TERM).max(other) + 1 + TERMS_SKIPPED).min(LAST_TERM) * TERM + place);
        self.touch(slot);
    }

    /// Another node seems to have taken the dialog over, and so to have begun a term.
    pub(super) fn outbid(&mut self, slot: Slot) {
        self.begin_term(slot, self.claim_on(slot).term + 1 + TERMS_SKIPPED);
    }

    fn stored_slot(&self, tag: Tag) -> Option<Slot> {
        self.table.find_tag(tag).filter(|&slot| self.table[slot].is(Flags::STORED))
    }

    fn claim_on(&self, slot: Slot) -> Claim {
        let subscription = &self.table[slot];
        Claim {
            tag: subscription.tag,
            remote_cseq: subscription.remote_cseq,
            term: subscription.local_cseq / TERM,
        }
    }

    fn claim(&mut self, slot: Slot) {
        self.touch(slot);
        self.handover.claims.push(self.claim_on(slot));
    }

    fn deliveries_of(&self, now: Time, slots: &[Slot]) -> Dossiers {
        let mut dossiers = Dossiers::default();
        for subscription in slots.iter().map(|&slot| &self.table[slot]) {
            let had = subscription
                .ledger
                .with(State::Acknowledged)
                .filter_map(|entry| self.board.get(entry.alert()));
            let acknowledged = had.map(|alert| dossiers.index_of(alert.fingerprint)).collect();
            let paced_for = (subscription.paced_until() - now).try_into().unwrap_or(u16::MAX);
            dossiers.dialogs.push(Dossier {
                tag: subscription.tag,
                paced_for,
                acknowledged,
                ..Dossier::default()
            });
        }
        dossiers
    }

    /// Notes that a subscriber has had an alert from another node. Tells whether it is known here.
    fn credit(&mut self, slot: Slot, alert: Fingerprint) -> bool {
        let Some(&(roll, id)) = self.handover.known.get(&alert) else { return false };
        let id = id.filter(|&id| self.board.get(id).is_some());
        if !self.table[slot].ledger.with(State::Acknowledged).any(|entry| Some(entry.alert()) == id)
        {
            self.enrol(roll, slot);
            if let Some(id) = id {
                self.table[slot].ledger.restore(id);
                self.journal.acknowledge(id, self.table[slot].tag);
            }
        }
        true
    }

    /// Gives no slot if the dialog is here already, has expired, or cannot be read.
    fn take_in(
        &mut self,
        now: Moment,
        (all, dossier): (&Dossiers, &Dossier),
        presumes: bool,
        flow_for: &mut FlowFor,
    ) -> Option<Slot> {
        let mut record: SubscriptionRecord = decode(&dossier.record).ok()?;
        if self.has_dialog(dossier.tag) || now.time_at(record.expires) <= now.time {
            return None;
        }
        (record.run, record.is_verified) =
            (self.journal.run, record.is_verified || dossier.is_verified);
        let (flow, paced_until) = (flow_for(&record.flow), now.time + dossier.paced_for.into());
        let (slot, filters) = self.restore_one(now, dossier.tag, record, flow, paced_until).ok()?;
        all.named(&dossier.acknowledged).for_each(|alert| _ = self.credit(slot, alert));
        self.install(now.time, slot, filters, Reason::Matches);

        let roll_of = |alert| self.handover.known.get(&alert).map(|&(roll, _)| roll);
        let mut rolls: SmallVec<[_; 4]> =
            all.named(&dossier.enrolled).filter_map(roll_of).collect();
        let (channel, unrecorded) =
            (self.table[slot].channel(), self.board.all().filter(|_| presumes));
        let fits =
            |alert: &&_| is_for(alert, Time::default(), &self.indexes[channel as usize], slot);
        rolls.extend(
            unrecorded
                .filter(|alert| alert.channel == channel && self.may_read(slot, &alert.readers))
                .filter(fits)
                .map(|alert| alert.roll),
        );
        let credited: SmallVec<[_; 4]> =
            all.named(&dossier.acknowledged).filter_map(roll_of).collect();
        rolls
            .iter()
            .filter(|roll| !credited.contains(roll))
            .for_each(|&roll| self.enrol(roll, slot));
        rolls.extend(credited);

        for (&id, followed) in &self.handover.followers {
            let is_owed = followed.iter().any(|roll| rolls.contains(roll))
                && self.board.live(id).is_some_and(|alert| self.may_read(slot, &alert.readers));
            if is_owed
                && self.table[slot]
                    .ledger
                    .owe(id, Reason::Follows, |id| self.board.live(id).is_some())
            {
                self.journal.count(id, Count::Matched);
            }
        }
        Some(slot)
    }
}
