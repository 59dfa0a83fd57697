//! Which alerts belong together through their references, and where their recipients are listed.

use capcast_model::alert::RollId;
use foldhash::{HashMap, HashSet};

/// Each chain starts with a roll of its own and keeps it, so a roll also names its chain. When a
/// message references several chains they become one, with all their rolls.
#[derive(Default)]
pub struct Chains {
    /// For each roll, the first roll of its chain.
    heads: HashMap<RollId, RollId>,
    /// For each first roll, all the rolls of its chain.
    rolls: HashMap<RollId, Vec<RollId>>,
    last: RollId,
    /// Rolls whose entry in `heads` is not stored yet.
    changed: Vec<RollId>,
}

impl Chains {
    pub fn restore(heads: HashMap<RollId, RollId>, last: RollId) -> Self {
        let mut rolls: HashMap<_, Vec<_>> = HashMap::default();
        heads.iter().for_each(|(&roll, &head)| rolls.entry(head).or_default().push(roll));
        Self { heads, rolls, last, changed: Vec::new() }
    }

    /// Each roll with the first of its chain, or with `None` if it was dropped.
    pub fn take_changes(&mut self) -> impl Iterator<Item = (RollId, Option<RollId>)> {
        self.changed.drain(..).map(|roll| (roll, self.heads.get(&roll).copied()))
    }

    pub fn last(&self) -> RollId {
        self.last
    }

    pub fn has(&self, roll: RollId) -> bool {
        self.heads.contains_key(&roll)
    }

    /// Joins the chains of these rolls, or starts one if there are none, and gives a roll of it.
    pub fn join(&mut self, members: &[RollId]) -> RollId {
        let heads = || members.iter().map(|roll| self.heads[roll]);
        let Some(longest) = heads().max_by_key(|head| self.rolls[head].len()) else {
            self.last += 1;
            self.heads.insert(self.last, self.last);
            self.rolls.insert(self.last, vec![self.last]);
            self.changed.push(self.last);
            return self.last;
        };
        for head in heads().filter(|&head| head != longest).collect::<Vec<_>>() {
            let moved = self.rolls.remove(&head).unwrap_or_default();
            self.heads.extend(moved.iter().map(|&roll| (roll, longest)));
            self.changed.extend(&moved);
            self.rolls.entry(longest).or_default().extend(moved);
        }
        longest
    }

    /// Every roll of the chains that these belong to.
    pub fn rolls(&self, members: &[RollId]) -> Vec<RollId> {
        let mut heads: Vec<_> = members.iter().map(|roll| self.heads[roll]).collect();
        heads.sort_unstable();
        heads.dedup();
        heads.iter().flat_map(|head| &self.rolls[head]).copied().collect()
    }

    /// Drops the chains to which none of `used` belongs, and gives their rolls.
    pub fn retain(&mut self, used: impl Iterator<Item = RollId>) -> Vec<RollId> {
        let used: HashSet<_> = used.map(|roll| self.heads[&roll]).collect();
        let dropped: Vec<_> = self
            .rolls
            .extract_if(|head, _| !used.contains(head))
            .flat_map(|(_, rolls)| rolls)
            .collect();
        self.heads.retain(|_, head| used.contains(head));
        self.changed.extend(&dropped);
        dropped
    }
}
