//! Writes the registry's changes as records, and restores it from them at the start.
//!
//! An alert is stored as its publisher's bytes and is prepared again, so a newer gazetteer or
//! release applies to alerts that are already out.

use anyhow::Context;
use capcast_model::alert::{AlertChange, AlertId, Channel, Fingerprint, Rank, RestoredAlerts};
use capcast_model::time::{MINUTE, Moment};
use capcast_protocol::cap::AlertKey;
use capcast_protocol::location::Location;
use capcast_records::{AlertRecord, Saved, Table, Write, alert_key, decode, key_record, leading};
use foldhash::{HashMap, HashSet};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::audiences::audiences;
use super::chains::Chains;
use super::{Name, Record};
use crate::policy::Policy;
use crate::prepare::{Namespace, prepare_again};
use crate::registry::Registry;

/// This allows for a publisher's clock, and for the time that the engine was down.
const LONG_AGO: i64 = 30 * MINUTE as i64;

fn store_key((namespace, key): &Name) -> [u8; 32] {
    let AlertKey { sender, identifier, sent } = key;
    Sha256::digest(format!(
        "{} {} {} {} {sender}{identifier}",
        namespace.channel.user(),
        namespace.has_reports,
        sent.instant().as_second(),
        sender.len()
    ))
    .into()
}

impl Registry {
    pub fn take_writes(&mut self, now: Moment) -> Vec<Write> {
        let mut writes = std::mem::take(&mut self.writes);
        for name in self.changed.drain() {
            let record = self.records.get(&name).map(|record| AlertRecord {
                is_drill: name.0.channel == Channel::Drills,
                is_report: name.0.has_reports,
                key: key_record(&name.1),
                digest: record.digest,
                recipient_list: record.recipient_list,
                rank: record.rank.number(),
                retired_by: record.retired_by.as_ref().map(key_record),
                is_stopped: record.is_stopped,
                is_public: record.is_public,
                forget_at: now.date_of(record.forget_at),
                loaded: record
                    .loaded
                    .as_ref()
                    .map(|loaded| (loaded.alert.id, now.date_of(loaded.remove_at))),
            });
            writes.push(Table::Alerts.set(&store_key(&name), record));
        }
        writes.extend(
            self.chains.take_changes().map(|(recipient_list, head)| {
                Table::Chains.set(&recipient_list.to_be_bytes(), head)
            }),
        );
        if !writes.is_empty() {
            writes.push(Table::Counters.put(&[], &(self.last_id, self.chains.last())));
        }
        writes
    }

    /// Alerts are prepared again, with today's gazetteer and jurisdictions. `locate` gives a
    /// report's place.
    pub fn restore(
        now: Moment,
        saved: &Saved,
        policy: &Policy,
        locate: &(dyn Fn(AlertId) -> Option<Location> + Sync),
    ) -> anyhow::Result<(Self, RestoredAlerts)> {
        let (last_id, last_list) = saved
            .records(Table::Counters)
            .next()
            .transpose()?
            .map_or((0, 0), |(_, counters)| counters);
        let heads = saved
            .records(Table::Chains)
            .map(|read| read.map(|(key, head)| (u32::from_be_bytes(leading(key)), head)));
        let mut registry = Self {
            last_id,
            chains: Chains::restore(heads.collect::<Result<_, _>>()?, last_list),
            ..Self::default()
        };
        let prepare = |(key, value)| {
            let id = AlertId::from_be_bytes(leading(key));
            anyhow::Ok((id, prepare_again(decode(value)?, locate(id).as_ref(), policy)))
        };
        let candidates =
            saved.table(Table::Bodies).collect::<Vec<_>>().into_par_iter().map(prepare);
        let mut candidates: HashMap<_, _> =
            candidates.collect::<Result<Vec<_>, _>>()?.into_iter().collect();

        let mut followers = Vec::new();
        for read in saved.records::<AlertRecord>(Table::Alerts) {
            let (_, stored) = read?;
            let mut record = Record {
                digest: stored.digest,
                recipient_list: stored.recipient_list,
                rank: Rank::from_number(stored.rank),
                loaded: None,
                retired_by: stored.retired_by.map(alert_key).transpose()?,
                is_stopped: stored.is_stopped,
                is_public: stored.is_public,
                forget_at: now.time_at(stored.forget_at),
            };
            let body = |(id, remove_at)| {
                anyhow::Ok((
                    id,
                    remove_at,
                    candidates.remove(&id).context("the store lacks an alert's body")?,
                ))
            };
            let loaded = stored.loaded.map(body).transpose()?;
            // One alert must not keep all the others, and every subscriber, from coming back.
            if let Some((id, _, Err(fault))) = &loaded {
                tracing::error!(
                    id,
                    cause = fault.to_string(),
                    "a stored alert can no longer be read, and is not sent"
                );
            } else if let Some((id, remove_at, Ok(candidate))) = loaded {
                // Expired ones still tell who may have been sent it just before a crash.
                let mut audiences = audiences(now, &candidate, !saved.is_complete);
                // Not so one that was superseded long before, and is kept only as a link.
                let ended_at =
                    record.retired_by.as_ref().map(|by| by.sent.instant().as_millisecond());
                audiences.retain(|_| {
                    ended_at.is_none_or(|at| now.date.as_millisecond() - at < LONG_AGO)
                });
                let follows = candidate.alert.supersedes();
                record.loaded = Some(registry.load(
                    id,
                    (audiences, candidate),
                    &record,
                    now.time_at(remove_at),
                ));
                match record.is_live() {
                    true => followers.extend(follows.then(|| AlertChange::FollowUp {
                        alert: id,
                        recipient_lists: registry.chains.recipient_lists(&[record.recipient_list]),
                    })),
                    false => {
                        let link = (follows && record.retired_by.is_some())
                            .then_some(AlertChange::Link(id));
                        registry
                            .alert_changes
                            .extend([AlertChange::Retire(id)].into_iter().chain(link));
                    }
                }
            }
            if let Some(digest) = record.digest.filter(|_| record.loaded.is_none()) {
                registry.alert_changes.push(AlertChange::NameList(
                    Fingerprint::of(&digest, stored.is_report),
                    record.recipient_list,
                ));
            }
            let channel = if stored.is_drill { Channel::Drills } else { Channel::Public };
            registry.records.insert(
                (Namespace { channel, has_reports: stored.is_report }, alert_key(stored.key)?),
                record,
            );
        }
        registry.drop_stray_lists(saved);
        let before = registry.take_alert_changes();
        Ok((registry, RestoredAlerts { before, after: followers }))
    }

    /// A shard's last list for an alert may have been written after that alert was removed.
    fn drop_stray_lists(&mut self, saved: &Saved) {
        let alerts: HashSet<_> = self.loaded_alerts().map(|(.., loaded)| loaded.alert.id).collect();
        for table in [Table::Acknowledgements, Table::RecipientLists] {
            let is_known = |id| {
                if matches!(table, Table::RecipientLists) {
                    self.chains.has(id)
                } else {
                    alerts.contains(&id)
                }
            };
            let strays =
                saved.table(table).filter(|(key, _)| !is_known(u32::from_be_bytes(leading(key))));
            self.writes.extend(strays.map(|(key, _)| table.delete(key)).collect::<Vec<_>>());
        }
    }
}
