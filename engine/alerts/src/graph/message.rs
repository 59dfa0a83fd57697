//! What the graph knows of one message, and which other messages it may end.

use std::sync::Arc;

use capcast_indexer::{Area, AreaBuilder, Rect, Target};
use jiff::Timestamp;

/// A hash of a message's channel and name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId(pub u128);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Alert,
    Update,
    Cancel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It has passed the guards, and ends what it references.
    Accepted,
    /// It is held, or its hold has ended without a release. It ends nothing itself, but whatever
    /// ends it also ends what it references.
    Withheld,
    /// The same for one that came after its successor. That one's recipients were counted without
    /// it, so only a Cancel passes through it.
    WithheldLink,
}

#[derive(Clone, Debug)]
pub struct Message {
    pub kind: Kind,
    pub standing: Standing,
    pub sender: String,
    pub sent: Timestamp,
    pub is_public: bool,
    /// Each publisher that it came from.
    pub authors: Vec<Author>,
    pub extent: Extent,
    pub references: Vec<MessageId>,
    /// For a Cancel: the successors that it has ended without naming them.
    pub also_ends: Vec<MessageId>,
}

#[derive(Clone, Debug)]
pub struct Author {
    pub publisher: String,
    pub jurisdiction: Option<Arc<Area>>,
}

#[derive(Clone, Debug)]
pub enum Extent {
    /// The area of each `info`, and when that ends. A Cancel that gives no area has none.
    Areas(Vec<(Arc<Target>, Timestamp)>),
    /// All that is kept once the message has been let go.
    Bounds(Rect),
}

/// Why one message may not end another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    /// What the public cannot read must not take a warning from it.
    Scope,
    /// The other is from another publisher, and reaches outside this one's jurisdiction.
    Jurisdiction,
}

impl Message {
    pub fn is_accepted(&self) -> bool {
        self.standing == Standing::Accepted
    }

    pub fn is_from(&self, publisher: &str) -> bool {
        self.authors.iter().any(|author| author.publisher == publisher)
    }

    pub(super) fn parents(&self) -> impl Iterator<Item = MessageId> {
        self.references.iter().chain(&self.also_ends).copied()
    }

    pub fn objection_to_ending(&self, other: &Self) -> Option<Objection> {
        let is_entitled = |author: &Author| {
            author.jurisdiction.as_ref().is_none_or(|limit| {
                other.authors.iter().all(|theirs| theirs.publisher == author.publisher)
                    || other.extent.lies_within(limit)
            })
        };
        if other.is_public && !self.is_public {
            Some(Objection::Scope)
        } else {
            (!self.authors.iter().any(is_entitled)).then_some(Objection::Jurisdiction)
        }
    }

    /// Whether this Cancel, if it names only superseded messages, ends that successor of theirs.
    pub(super) fn extends_to(&self, update: &Self) -> bool {
        let is_shared = |ours: &Author| update.is_from(&ours.publisher);
        update.sent <= self.sent
            && (update.sender == self.sender || self.authors.iter().any(is_shared))
            && self.objection_to_ending(update).is_none()
            && self.extent.covers(&update.extent, self.sent)
    }
}

impl Author {
    /// Whether the other's jurisdiction adds nothing to this one's.
    pub fn covers(&self, other: &Self) -> bool {
        self.jurisdiction.as_ref().is_none_or(|ours| {
            other.jurisdiction.as_ref().is_some_and(|theirs| ours.contains(theirs))
        })
    }
}

impl Extent {
    pub fn bounds(&self) -> Rect {
        match self {
            Self::Areas(areas) => {
                areas.iter().map(|(it, _)| it.area().bounds()).fold(Rect::EMPTY, Rect::union)
            }
            Self::Bounds(bounds) => *bounds,
        }
    }

    /// Whether one of its areas touches every place that `target` does.
    pub fn includes(&self, target: &Target) -> bool {
        matches!(self, Self::Areas(areas) if areas.iter().any(|(ours, _)| ours.includes(target)))
    }

    /// One with no place at all may be about anywhere.
    fn lies_within(&self, limit: &Area) -> bool {
        self.bounds() != Rect::EMPTY
            && match self {
                Self::Areas(areas) => areas.iter().all(|(target, _)| target.lies_within(limit)),
                Self::Bounds(bounds) => limit.bounds().contains(bounds),
            }
    }

    /// Whether it has all that the other still warned of `at` that time. In doubt it does not, since
    /// a false all-clear is worse than a stale warning.
    fn covers(&self, other: &Self, at: Timestamp) -> bool {
        match (self, other) {
            (Self::Areas(ours), _) if ours.is_empty() => true,
            (Self::Areas(ours), Self::Areas(theirs)) => {
                let mut union = AreaBuilder::default();
                ours.iter().for_each(|(target, _)| union.area(target.area()));
                let union = union.build();
                theirs.iter().filter(|(_, end)| *end > at).all(|(target, _)| {
                    target.area().is_empty() == union.is_empty() && target.lies_within(&union)
                })
            }
            _ => false,
        }
    }
}
