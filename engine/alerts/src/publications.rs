//! Publications and their entity tags (RFC 3903).
//!
//! While a publication lasts, its alerts are offered to people who subscribe or move into their
//! area. A publisher can refresh it, or end it early, by quoting its tag.

use capcast_model::alert::{AlertId, Channel};
use capcast_model::limits;
use capcast_model::reply::EntityTag;
use capcast_model::time::{Moment, Time};
use capcast_records::{PublicationRecord, Saved, Table, leading};
use foldhash::HashMap;

use crate::registry::Registry;

#[derive(Default)]
pub struct Publications {
    by_tag: HashMap<EntityTag, Publication>,
    /// An alert may be published more than once, as by a pair of redundant hosts.
    by_alert: HashMap<AlertId, Vec<EntityTag>>,
    /// Not stored yet.
    changed: Vec<EntityTag>,
}

pub struct Publication {
    pub publisher: String,
    pub alerts: Vec<AlertId>,
    /// When the last of its alerts ends. It cannot be made to last longer.
    pub end: Time,
    pub until: Time,
}

/// How the tags of each channel start. A stored tag may have neither mark, and then holds at both.
const MARKS: [(Channel, &[u8; 4]); 2] = [(Channel::Public, b"live"), (Channel::Drills, b"test")];

/// A tag stands for state at the resource that was addressed, and at no other (RFC 3903 §6).
pub fn holds_at(tag: &EntityTag, channel: Channel) -> bool {
    MARKS.iter().all(|&(marked, mark)| marked == channel || !tag.starts_with(mark))
}

impl Publication {
    pub fn of(
        now: Moment,
        PublicationRecord { publisher, alerts, end, until }: PublicationRecord,
    ) -> Self {
        Self { publisher, alerts, end: now.time_at(end), until: now.time_at(until) }
    }

    fn record(&self, now: Moment) -> PublicationRecord {
        let (publisher, alerts) = (self.publisher.clone(), self.alerts.clone());
        PublicationRecord {
            publisher,
            alerts,
            end: now.date_of(self.end),
            until: now.date_of(self.until),
        }
    }
}

impl Publications {
    pub fn restore(now: Moment, saved: &Saved, registry: &mut Registry) -> anyhow::Result<Self> {
        let mut publications = Self::default();
        for read in saved.records(Table::Publications) {
            let (tag, known) =
                read.map(|(key, record)| (leading(key), Publication::of(now, record)))?;
            known
                .alerts
                .iter()
                .for_each(|&alert| publications.by_alert.entry(alert).or_default().push(tag));
            publications.by_tag.insert(tag, known);
        }
        publications.offer(publications.by_alert.keys().copied().collect(), registry);
        Ok(publications)
    }

    /// Each tag that has changed, and what it stands for now.
    pub fn take_changes(&mut self, now: Moment) -> Vec<(EntityTag, Option<PublicationRecord>)> {
        self.changed
            .drain(..)
            .map(|tag| (tag, self.by_tag.get(&tag).map(|known| known.record(now))))
            .collect()
    }

    pub fn all(&self, now: Moment) -> impl Iterator<Item = (EntityTag, PublicationRecord)> {
        self.by_tag.iter().map(move |(&tag, known)| (tag, known.record(now)))
    }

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
        channel: Channel,
        old: Option<EntityTag>,
        new: Publication,
        registry: &mut Registry,
    ) -> EntityTag {
        let mut tag: EntityTag = rand::random();
        for (_, mark) in MARKS.iter().filter(|(marked, _)| *marked == channel) {
            tag[..mark.len()].copy_from_slice(*mark);
        }
        self.set(now, old, Some((tag, new)), registry);
        tag
    }

    pub fn set(
        &mut self,
        now: Time,
        old: Option<EntityTag>,
        new: Option<(EntityTag, Publication)>,
        registry: &mut Registry,
    ) {
        let mut changed =
            old.and_then(|old| self.remove(&old)).map_or_else(Vec::new, |old| old.alerts);
        changed.extend(new.iter().flat_map(|(_, new)| &new.alerts));
        // Past the limit, only a publication that offers something is worth its room.
        if let Some((tag, new)) = new
            && now < new.until
            && !(new.alerts.is_empty() && self.is_full())
        {
            for &alert in &new.alerts {
                let tags = self.by_alert.entry(alert).or_default();
                tags.push(tag);
                if tags.len() > limits::PUBLICATIONS_PER_ALERT {
                    let oldest = tags.remove(0);
                    self.changed.push(oldest);
                    self.by_tag
                        .entry(oldest)
                        .and_modify(|known| known.alerts.retain(|&other| other != alert));
                    if self.by_tag.get(&oldest).is_some_and(|known| known.alerts.is_empty()) {
                        self.by_tag.remove(&oldest);
                    }
                }
            }
            self.by_tag.insert(tag, new);
            self.changed.push(tag);
        }
        self.offer(changed, registry);
    }

    /// Offers each alert for as long as any of its publications lasts.
    fn offer(&self, mut alerts: Vec<AlertId>, registry: &mut Registry) {
        alerts.sort_unstable();
        alerts.dedup();
        for alert in alerts {
            let tags = self.by_alert.get(&alert).into_iter().flatten();
            registry.offer(alert, tags.map(|tag| self.by_tag[tag].until).max().unwrap_or_default());
        }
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
        self.changed.push(*tag);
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
