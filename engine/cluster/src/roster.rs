//! Who is in the cluster, who has gone, and who is to take over. It reads no clock.
//!
//! A member is judged only by the heartbeats of our own that NATS has stored since its last. So
//! while NATS is away or electing a leader, nobody is given up.

use std::collections::BTreeMap;

use capcast_model::time::Time;

use crate::wire::{Estate, MemberId, Phase, Status};

/// Heartbeats come once a second.
const MISSED_WHEN_GONE: u32 = 5;

pub struct Member {
    pub status: Status,
    /// The sequence number of its last heartbeat.
    pub beat: u64,
    pub heard_at: Time,
    missed: u32,
    /// With its sequence number. One for an earlier heartbeat may be unfinished still.
    pub estate: Option<(u64, Estate)>,
    /// For each share that has been taken over: the sequence number of its estate.
    settled: BTreeMap<usize, u64>,
}

#[derive(Debug, PartialEq)]
pub enum Duty {
    /// Name heirs, in place of the estate with this sequence number.
    Open {
        member: MemberId,
        beat: u64,
        replaces: u64,
    },
    TakeOver {
        member: MemberId,
        share: usize,
        estate: u64,
    },
}

pub struct Roster {
    own: MemberId,
    pub members: BTreeMap<MemberId, Member>,
    /// The heartbeats of ours for which members may be missing, after NATS has lost its data.
    blind_for: u32,
}

impl Member {
    pub fn is_gone(&self) -> bool {
        self.status.phase == Phase::Left || self.missed >= MISSED_WHEN_GONE
    }

    /// It has gone, and others have all its dialogs.
    pub fn is_succeeded(&self) -> bool {
        self.current_estate().is_some() && self.open_shares().next().is_none()
    }

    pub fn state(&self) -> &'static str {
        match self.status.phase {
            _ if self.is_succeeded() => "gone",
            _ if self.is_gone() => "being_replaced",
            Phase::Starting => "starting",
            Phase::Draining => "draining",
            _ => "serving",
        }
    }

    fn is_serving(&self) -> bool {
        self.status.phase == Phase::Serving && !self.is_gone()
    }

    /// Of a member that has not been heard from since.
    fn current_estate(&self) -> Option<&(u64, Estate)> {
        self.estate.as_ref().filter(|(_, estate)| estate.beat == self.beat)
    }

    /// Each with its heir and its estate's sequence number.
    fn open_shares(&self) -> impl Iterator<Item = (usize, MemberId, u64)> {
        let shares = self.current_estate().into_iter().flat_map(|(sequence, estate)| {
            (0..).zip(&estate.heirs).map(|(share, &heir)| (share, heir, *sequence))
        });
        shares.filter(|(share, _, sequence)| self.settled.get(share) != Some(sequence))
    }
}

impl Roster {
    pub fn new(own: MemberId) -> Self {
        Self { own, members: BTreeMap::new(), blind_for: 0 }
    }

    pub fn forget_all(&mut self) {
        if !std::mem::take(&mut self.members).is_empty() {
            self.blind_for = MISSED_WHEN_GONE;
        }
    }

    /// The others who may hold dialogs.
    pub fn holders(&self) -> impl Iterator<Item = (MemberId, &Status)> {
        self.others()
            .filter(|(_, member)| !member.is_succeeded())
            .map(|(id, member)| (id, &member.status))
    }

    /// Whether [`holders`](Self::holders) are all that there are.
    pub fn is_complete(&self) -> bool {
        !self.members.is_empty() && self.blind_for == 0
    }

    pub fn others(&self) -> impl Iterator<Item = (MemberId, &Member)> {
        self.members.iter().map(|(&id, member)| (id, member)).filter(|&(id, _)| id != self.own)
    }

    pub fn note_beat(&mut self, now: Time, id: MemberId, beat: u64, status: Status) {
        if id == self.own {
            self.blind_for = self.blind_for.saturating_sub(1);
            self.members
                .values_mut()
                .for_each(|member| member.missed = member.missed.saturating_add(1));
        }
        let member = self.member(id);
        (member.status, member.beat, member.heard_at, member.missed) = (status, beat, now, 0);
    }

    /// What kept us from NATS may have kept the others too.
    pub fn note_outage(&mut self) {
        self.members
            .values_mut()
            .filter(|member| !member.is_gone())
            .for_each(|member| member.missed = 0);
    }

    pub fn note_estate(&mut self, id: MemberId, sequence: u64, estate: Estate) {
        self.member(id).estate = Some((sequence, estate));
    }

    pub fn note_settled(&mut self, id: MemberId, share: usize, estate: u64) {
        self.member(id).settled.insert(share, estate);
    }

    fn member(&mut self, id: MemberId) -> &mut Member {
        let new = || Member {
            status: Status::default(),
            beat: 0,
            heard_at: Time::default(),
            missed: 0,
            estate: None,
            settled: BTreeMap::new(),
        };
        self.members.entry(id).or_insert_with(new)
    }

    pub fn serving(&self) -> impl Iterator<Item = MemberId> {
        self.members.iter().filter(|(_, member)| member.is_serving()).map(|(&id, _)| id)
    }

    /// Whether what only one node need do falls to us.
    pub fn is_first(&self) -> bool {
        self.serving().next() == Some(self.own)
    }

    /// Two nodes may take the same share, if they disagree on who is serving. Claims sort that out.
    pub fn duties(&self) -> Vec<Duty> {
        let mut duties = Vec::new();
        for (member, known) in self.others().filter(|_| self.serving().any(|id| id == self.own)) {
            if known.is_gone() && known.current_estate().is_none() {
                duties.push(Duty::Open {
                    member,
                    beat: known.beat,
                    replaces: known.estate.as_ref().map_or(0, |(sequence, _)| *sequence),
                });
            }
            let is_ours = |heir| {
                heir == self.own || (self.is_first() && !self.serving().any(|id| id == heir))
            };
            let shares = known.open_shares().filter(|&(_, heir, _)| is_ours(heir));
            duties.extend(shares.map(|(share, _, estate)| Duty::TakeOver {
                member,
                share,
                estate,
            }));
        }
        duties
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(roster: &mut Roster, ids: &[MemberId], times: u64) {
        for (beat, &id) in (1..).zip(ids.iter().cycle().take(ids.len() * times as usize)) {
            roster.note_beat(
                Time::default(),
                id,
                beat,
                Status { phase: Phase::Serving, ..Status::default() },
            );
        }
    }

    #[test]
    fn a_member_is_given_up_only_after_five_heartbeats_of_ours_in_a_row() {
        let mut roster = Roster::new(1);
        beat(&mut roster, &[1, 2, 3], 1);
        beat(&mut roster, &[1, 2], 4);
        roster.note_outage();
        beat(&mut roster, &[1, 2], 4);
        assert_eq!(roster.duties(), []);
        beat(&mut roster, &[1, 2], 1);
        assert_eq!(roster.duties(), [Duty::Open { member: 3, beat: 3, replaces: 0 }]);
    }

    #[test]
    fn after_nats_has_lost_its_data_the_others_get_time_to_be_heard() {
        let mut roster = Roster::new(1);
        beat(&mut roster, &[1, 2], 1);
        roster.forget_all();
        beat(&mut roster, &[1], 4);
        assert!(!roster.is_complete());
        beat(&mut roster, &[1], 1);
        assert!(roster.is_complete());
    }

    #[test]
    fn the_share_of_an_heir_who_goes_too_falls_to_the_first_and_a_return_ends_the_estate() {
        let (mut roster, share) =
            (Roster::new(1), |share| Duty::TakeOver { member: 3, share, estate: 9 });
        beat(&mut roster, &[1, 2, 3], 1);
        beat(&mut roster, &[1, 2], 5);
        roster.note_estate(3, 9, Estate { beat: 3, log_end: 0, heirs: vec![1, 2] });
        assert_eq!(roster.duties(), [share(0)]);
        roster.note_settled(3, 0, 9);
        beat(&mut roster, &[1], 5);
        assert!(roster.duties().contains(&share(1)) && !roster.members[&3].is_succeeded());
        beat(&mut roster, &[2, 3], 1);
        assert_eq!(roster.duties(), []);
    }
}
