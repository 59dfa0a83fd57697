//! Sets of acknowledged alerts, which subscribers share.
//!
//! Neighbours have had the same alerts. So on a busy day each keeps only a pointer to those, and a
//! fan-out finds the few sets in the cache. A set never changes. Whoever outgrows one goes on to the
//! next, which the first to take that step has made.

use std::hash::BuildHasher;
use std::rc::Rc;

use capcast_model::alert::AlertId;
use smallvec::SmallVec;

const RECENT_STEPS: usize = 4096;

/// It is boxed twice, so that the pointer to it takes only eight bytes.
pub struct Acknowledged(Box<[AlertId]>);

impl Acknowledged {
    #[inline]
    pub fn alerts(&self) -> &[AlertId] {
        &self.0
    }
}

pub type Added = SmallVec<[AlertId; 4]>;

/// Makes sets. It remembers recent steps from one to the next by their hash, which needs no
/// clean-up.
pub struct AcknowledgedSets {
    recent: Box<[Option<Step>]>,
    hasher: foldhash::fast::RandomState,
}

#[derive(Clone)]
struct Step {
    from: Option<Rc<Acknowledged>>,
    added: Added,
    to: Rc<Acknowledged>,
}

impl Default for AcknowledgedSets {
    fn default() -> Self {
        Self { recent: vec![None; RECENT_STEPS].into(), hasher: Default::default() }
    }
}

impl AcknowledgedSets {
    /// The set with the alerts of both. Those that are no longer live may be left out, so `is_live`
    /// must be the same for all subscribers.
    pub(super) fn extend(
        &mut self,
        from: Option<&Rc<Acknowledged>>,
        added: Added,
        is_live: impl Fn(AlertId) -> bool,
    ) -> Rc<Acknowledged> {
        let address = from.map(Rc::as_ptr);
        let hash = self.hasher.hash_one((address, &added[..]));
        let recent = &mut self.recent[hash as usize % RECENT_STEPS];
        recent.take_if(|it| it.from.as_ref().map(Rc::as_ptr) != address || it.added != added);
        let step = recent.get_or_insert_with(|| {
            let all = from.into_iter().flat_map(|set| set.alerts()).chain(&added).copied();
            let to = Rc::new(Acknowledged(all.filter(|&alert| is_live(alert)).collect()));
            Step { from: from.cloned(), added, to }
        });
        Rc::clone(&step.to)
    }
}
