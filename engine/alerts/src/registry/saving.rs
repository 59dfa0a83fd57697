//! Writes the registry's changes as records.
//!
//! A message's place in the graph is stored with its record, since that is needed for a day after
//! its body has gone.

use capcast_indexer::Rect;
use capcast_model::alert::Channel;
use capcast_model::time::Moment;
use capcast_records::{AlertRecord, MessageRecord, Table, Write, key_record};

use super::Registry;
use super::record::{Record, store_key};
use crate::graph::{Extent, Kind, Message, MessageId, Standing};

impl Registry {
    pub fn take_writes(&mut self, now: Moment) -> Vec<Write> {
        let mut writes = std::mem::take(&mut self.writes);
        for id in std::mem::take(&mut self.changed) {
            let Some(record) = self.records.get(&id) else { continue };
            let (key, stored) =
                (store_key(record.namespace, &record.key), alert_record(now, record));
            writes.push(match self.graph.get(id) {
                Some(message) => Table::Alerts.put(&key, &(stored, message_record(message))),
                None => Table::Alerts.put(&key, &stored),
            });
        }
        let lists = self.lists.take_changes();
        writes.extend(lists.map(|(list, head)| Table::Chains.set(&list.to_be_bytes(), head)));
        if !writes.is_empty() {
            writes.push(Table::Counters.put(&[], &(self.last_id, self.lists.last())));
        }
        writes
    }
}

fn alert_record(now: Moment, record: &Record) -> AlertRecord {
    AlertRecord {
        is_drill: record.namespace.channel == Channel::Drills,
        is_report: record.namespace.has_reports,
        key: key_record(&record.key),
        digest: record.digest,
        recipient_list: record.recipient_list,
        rank: record.rank.number(),
        retired_by: record.retired_by.as_ref().map(key_record),
        is_stopped: record.is_stopped,
        is_public: record.is_public,
        forget_at: now.date_of(record.forget_at),
        loaded: record.loaded.as_ref().map(|it| (it.alert.id, now.date_of(it.remove_at))),
    }
}

fn message_record(message: &Message) -> MessageRecord {
    let keys = |ids: &[MessageId]| ids.iter().map(|id| id.0.to_be_bytes()).collect();
    let has_no_area = matches!(&message.extent, Extent::Areas(areas) if areas.is_empty());
    let Rect { west, south, east, north } = message.extent.bounds();
    MessageRecord {
        is_update: message.kind == Kind::Update,
        is_cancel: message.kind == Kind::Cancel,
        is_accepted: message.is_accepted(),
        is_withheld_link: message.standing == Standing::WithheldLink,
        publishers: message.authors.iter().map(|author| author.publisher.clone()).collect(),
        bounds: (!has_no_area).then_some([west, south, east, north]),
        references: keys(&message.references),
        also_ends: keys(&message.also_ends),
    }
}
