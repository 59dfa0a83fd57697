//! Whose recipients an Update or a Cancel is for (rule 3).
//!
//! This is worked out once for all the messages of a request, and only for those that can still be
//! sent.

use capcast_model::limits;
use foldhash::HashMap;

use super::{Graph, Kind, Message, MessageId, ancestors, reachable};

/// An Update or a Cancel, and the accepted messages that it ends, the nearest first.
pub type FollowUp = (MessageId, Vec<Ended>);

pub struct Ended {
    pub id: MessageId,
    /// If a Cancel ends it: the Updates that have replaced it too, and go on.
    pub standing: Vec<MessageId>,
}

impl Graph {
    /// For each wanted message whose followers may be others since these have `changed`. `goes_on`
    /// tells which Updates still warn of something.
    pub fn follow_ups(
        &self,
        changed: &[MessageId],
        is_wanted: impl Fn(MessageId) -> bool,
        goes_on: impl Fn(MessageId) -> bool,
    ) -> Vec<FollowUp> {
        let kind = |id| self.get(id).map(|message| message.kind);
        let related = reachable(changed.to_vec(), |id| self.parents(id).chain(self.children(id)));
        let of_kind = |wanted| related.iter().copied().filter(move |&id| kind(id) == Some(wanted));
        let cancels: Vec<_> = of_kind(Kind::Cancel).filter(|&id| is_wanted(id)).collect();
        let mut updates = reachable(changed.to_vec(), |id| self.children(id));
        updates.retain(|&id| kind(id) == Some(Kind::Update) && is_wanted(id));

        let going_on = of_kind(Kind::Update).filter(|&id| !cancels.is_empty() && goes_on(id));
        let (standing, none) = (self.standing(going_on.collect()), HashMap::default());
        let updates = updates.into_iter().map(|id| (id, self.ended_by(id, Kind::Update, &none)));
        let cancels =
            cancels.into_iter().map(|id| (id, self.ended_by(id, Kind::Cancel, &standing)));
        updates.chain(cancels).collect()
    }

    fn ended_by(
        &self,
        id: MessageId,
        kind: Kind,
        standing: &HashMap<MessageId, Vec<MessageId>>,
    ) -> Vec<Ended> {
        let was_sent = |&it: &MessageId| it != id && self.get(it).is_some_and(Message::is_accepted);
        let ended = |id| Ended { id, standing: standing.get(&id).cloned().unwrap_or_default() };
        self.ancestors(id, kind).into_iter().filter(was_sent).map(ended).collect()
    }

    /// For each message, those of these Updates that end it.
    fn standing(&self, mut updates: Vec<MessageId>) -> HashMap<MessageId, Vec<MessageId>> {
        updates.sort_unstable();
        let mut standing: HashMap<_, Vec<_>> = HashMap::default();
        for update in updates {
            for ancestor in self.ancestors(update, Kind::Update) {
                let known = standing.entry(ancestor).or_default();
                known.extend((known.len() < limits::STANDING_UPDATES).then_some(update));
            }
        }
        standing
    }

    fn parents(&self, id: MessageId) -> impl Iterator<Item = MessageId> {
        self.get(id).into_iter().flat_map(Message::parents)
    }

    fn ancestors(&self, id: MessageId, kind: Kind) -> Vec<MessageId> {
        ancestors((self.parents(id), kind), |it| self.get(it), |it| self.parents(it))
    }
}
