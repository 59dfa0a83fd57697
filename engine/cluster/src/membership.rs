//! Who is in the cluster, who has gone, and who is to take over. It reads no clock.
//!
//! A member is judged only by the heartbeats of our own that NATS has stored since its last. So
//! while NATS is away or electing a leader, nobody is given up.

use std::collections::BTreeMap;

use capcast_model::time::Time;

use crate::wire::{MemberId, Phase, Status, Takeover};

/// Heartbeats come once a second.
const MISSED_WHEN_GONE: u32 = 5;

pub struct Member {
    pub status: Status,
    /// The sequence number of its last heartbeat.
    pub beat: u64,
    pub heard_at: Time,
    missed: u32,
    /// With its sequence number. One for an earlier heartbeat may be unfinished still.
    pub takeover: Option<(u64, Takeover)>,
    /// For each share that has been taken over: the sequence number of its takeover.
    settled: BTreeMap<usize, u64>,
}

#[derive(Debug, PartialEq)]
pub enum Duty {
    /// Name successors, in place of the takeover with this sequence number.
    Open {
        member: MemberId,
        beat: u64,
        replaces: u64,
    },
    TakeOver {
        member: MemberId,
        share: usize,
        takeover: u64,
    },
}

pub struct Membership {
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
    pub fn is_taken_over(&self) -> bool {
        self.current_takeover().is_some() && self.open_shares().next().is_none()
    }

    pub fn state(&self) -> &'static str {
        match self.status.phase {
            _ if self.is_taken_over() => "gone",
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
    fn current_takeover(&self) -> Option<&(u64, Takeover)> {
        self.takeover.as_ref().filter(|(_, takeover)| takeover.beat == self.beat)
    }

    /// Each with its successor and its takeover's sequence number.
    fn open_shares(&self) -> impl Iterator<Item = (usize, MemberId, u64)> {
        let shares = self.current_takeover().into_iter().flat_map(|(sequence, takeover)| {
            (0..).zip(&takeover.successors).map(|(share, &successor)| (share, successor, *sequence))
        });
        shares.filter(|(share, _, sequence)| self.settled.get(share) != Some(sequence))
    }
}

impl Membership {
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
            .filter(|(_, member)| !member.is_taken_over())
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

    pub fn note_takeover(&mut self, id: MemberId, sequence: u64, takeover: Takeover) {
        self.member(id).takeover = Some((sequence, takeover));
    }

    pub fn note_settled(&mut self, id: MemberId, share: usize, takeover: u64) {
        self.member(id).settled.insert(share, takeover);
    }

    fn member(&mut self, id: MemberId) -> &mut Member {
        let new = || Member {
            status: Status::default(),
            beat: 0,
            heard_at: Time::default(),
            missed: 0,
            takeover: None,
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
            if known.is_gone() && known.current_takeover().is_none() {
                duties.push(Duty::Open {
                    member,
                    beat: known.beat,
                    replaces: known.takeover.as_ref().map_or(0, |(sequence, _)| *sequence),
                });
            }
            let is_ours = |successor| {
                successor == self.own
                    || (self.is_first() && !self.serving().any(|id| id == successor))
            };
            let shares = known.open_shares().filter(|&(_, successor, _)| is_ours(successor));
            duties.extend(shares.map(|(share, _, takeover)| Duty::TakeOver {
                member,
                share,
                takeover,
            }));
        }
        duties
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(membership: &mut Membership, ids: &[MemberId], times: u64) {
        for (beat, &id) in (1..).zip(ids.iter().cycle().take(ids.len() * times as usize)) {
            membership.note_beat(
                Time::default(),
                id,
                beat,
                Status { phase: Phase::Serving, ..Status::default() },
            );
        }
    }

    #[test]
    fn a_member_is_given_up_only_after_five_heartbeats_of_ours_in_a_row() {
        let mut membership = Membership::new(1);
        beat(&mut membership, &[1, 2, 3], 1);
        beat(&mut membership, &[1, 2], 4);
        membership.note_outage();
        beat(&mut membership, &[1, 2], 4);
        assert_eq!(membership.duties(), []);
        beat(&mut membership, &[1, 2], 1);
        assert_eq!(membership.duties(), [Duty::Open { member: 3, beat: 3, replaces: 0 }]);
    }

    #[test]
    fn after_nats_has_lost_its_data_the_others_get_time_to_be_heard() {
        let mut membership = Membership::new(1);
        beat(&mut membership, &[1, 2], 1);
        membership.forget_all();
        beat(&mut membership, &[1], 4);
        assert!(!membership.is_complete());
        beat(&mut membership, &[1], 1);
        assert!(membership.is_complete());
    }

    #[test]
    fn the_share_of_a_successor_that_goes_too_falls_to_the_first_and_a_return_ends_the_takeover() {
        let (mut membership, share) =
            (Membership::new(1), |share| Duty::TakeOver { member: 3, share, takeover: 9 });
        beat(&mut membership, &[1, 2, 3], 1);
        beat(&mut membership, &[1, 2], 5);
        membership.note_takeover(3, 9, Takeover { beat: 3, log_end: 0, successors: vec![1, 2] });
        assert_eq!(membership.duties(), [share(0)]);
        membership.note_settled(3, 0, 9);
        beat(&mut membership, &[1], 5);
        assert!(membership.duties().contains(&share(1)) && !membership.members[&3].is_taken_over());
        beat(&mut membership, &[2, 3], 1);
        assert_eq!(membership.duties(), []);
    }
}
