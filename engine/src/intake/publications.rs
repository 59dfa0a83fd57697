//! Publications and their entity tags (RFC 3903). While one lasts, latecomers get its alerts.

use foldhash::HashMap;

use super::Registry;
use crate::bulletin::AlertId;
use crate::clock::Time;
use crate::limits;
use crate::reply::EntityTag;

#[derive(Default)]
pub struct Publications {
    by_tag: HashMap<EntityTag, Publication>,
    /// An alert may be published more than once, as by a pair of redundant hosts.
    by_alert: HashMap<AlertId, Vec<EntityTag>>,
}

pub struct Publication {
    pub publisher: String,
    pub alerts: Vec<AlertId>,
    /// When the last of its alerts ends. It cannot be made to last longer.
    pub end: Time,
    pub until: Time,
}

impl Publications {
    pub fn get(&self, now: Time, tag: &EntityTag, publisher: &str) -> Option<&Publication> {
        self.by_tag.get(tag).filter(|known| now < known.until && known.publisher == publisher)
    }

    fn is_full(&self) -> bool {
        self.by_tag.len() >= limits::REMEMBERED_ALERTS
    }

    /// Ends the publication `old`, starts `new`, and gives the new one's tag. Tags are random, so
    /// none comes again after a restart.
    pub fn replace(
        &mut self,
        now: Time,
        old: Option<EntityTag>,
        new: Publication,
        registry: &mut Registry,
    ) -> EntityTag {
        let tag = rand::random();
        let mut changed =
            old.and_then(|old| self.remove(&old)).map_or_else(Vec::new, |old| old.alerts);
        changed.extend(&new.alerts);
        // Past the limit, only a publication that offers something is worth its room.
        if now < new.until && !(new.alerts.is_empty() && self.is_full()) {
            for &alert in &new.alerts {
                let tags = self.by_alert.entry(alert).or_default();
                tags.push(tag);
                if tags.len() > limits::PUBLICATIONS_PER_ALERT {
                    let oldest = tags.remove(0);
                    self.by_tag
                        .entry(oldest)
                        .and_modify(|known| known.alerts.retain(|&other| other != alert));
                    if self.by_tag.get(&oldest).is_some_and(|known| known.alerts.is_empty()) {
                        self.by_tag.remove(&oldest);
                    }
                }
            }
            self.by_tag.insert(tag, new);
        }
        changed.sort_unstable();
        changed.dedup();
        for alert in changed {
            let tags = self.by_alert.get(&alert).into_iter().flatten();
            registry.offer(alert, tags.map(|tag| self.by_tag[tag].until).max().unwrap_or_default());
        }
        tag
    }

    pub fn sweep(&mut self, now: Time) {
        let lapsed: Vec<_> = self
            .by_tag
            .iter()
            .filter(|(_, known)| now >= known.until)
            .map(|(tag, _)| *tag)
            .collect();
        lapsed.iter().for_each(|tag| drop(self.remove(tag)));
    }

    fn remove(&mut self, tag: &EntityTag) -> Option<Publication> {
        let publication = self.by_tag.remove(tag)?;
        for alert in &publication.alerts {
            let tags = self.by_alert.entry(*alert).or_default();
            tags.retain(|known| known != tag);
            if tags.is_empty() {
                self.by_alert.remove(alert);
            }
        }
        Some(publication)
    }
}
