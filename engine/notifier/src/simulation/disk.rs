//! The store as a map, and restarts from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use capcast_alerts::{Policy, Registry};
use capcast_model::alert::{AlertChange, AlertId};
use capcast_model::flow::{DatagramFlow, Ends, Flow, Link, LinkId};
use capcast_model::time::Time;
use capcast_protocol::sip::Transport;
use capcast_records::{FlowRecord, Saved, Write};

use super::{Path, World};
use crate::Notifier;

#[derive(Default)]
pub struct Disk {
    pub entries: BTreeMap<Vec<u8>, Vec<u8>>,
    pub pages: Vec<Vec<u8>>,
    /// While there is a new log: how many pages are in the old.
    old_pages: Option<usize>,
    pub has_new_log: bool,
    /// What the intake's publications would hold.
    pub offers: Vec<(AlertId, Time)>,
    /// How long a sync takes.
    pub latency: u64,
    pub is_full: bool,
    syncing: Option<(Time, Vec<Write>)>,
    run: u32,
}

impl Disk {
    pub fn begin(&mut self, now: Time, writes: Vec<Write>) {
        assert!(self.syncing.replace((now + self.latency, writes)).is_none());
    }

    pub fn next_sync(&self) -> Option<Time> {
        self.syncing.as_ref().map(|(at, _)| *at)
    }

    /// The outcome of the shard's batch, once there is one.
    pub fn sync(&mut self, now: Time) -> Option<bool> {
        let (_, writes) = self.syncing.take_if(|(at, _)| *at <= now)?;
        self.write(writes);
        Some(!self.is_full)
    }

    pub fn write(&mut self, writes: Vec<Write>) {
        for write in writes.into_iter().filter(|_| !self.is_full) {
            match write {
                Write::Put(key, value) => drop(self.entries.insert(key, value)),
                Write::Delete(key) => drop(self.entries.remove(&key)),
                Write::DeletePrefix(prefix) => {
                    self.entries.retain(|key, _| !key.starts_with(&prefix))
                }
                Write::Shared(_) => {}
                Write::Page(page) => self.pages.push(page),
                Write::LogIsOutdated(_) if self.old_pages.is_some() => {}
                Write::LogIsOutdated(_) => {
                    (self.old_pages, self.has_new_log) = (Some(self.pages.len()), true)
                }
                Write::LogIsRewritten => drop(self.pages.drain(..self.old_pages.take().unwrap())),
            }
        }
    }
}

impl World {
    /// A crash loses all that was not synced. Either way, connections break.
    pub fn restart(&mut self, is_crash: bool) {
        let (now, unsynced) = (self.moment(), self.disk.syncing.take());
        if !is_crash {
            self.disk.write(
                unsynced
                    .into_iter()
                    .flat_map(|(_, writes)| writes)
                    .chain(self.notifier.take_writes(now))
                    .collect(),
            );
        }
        (self.disk.run, self.disk.old_pages, self.disk.has_new_log) =
            (self.disk.run + 1, None, false);
        let (mut saved, settings) =
            (Saved::new(self.disk.run, !is_crash), Arc::clone(&self.settings));
        self.disk.entries.iter().for_each(|(key, value)| saved.push(key, value));
        let pages = self.disk.pages.clone();
        saved.pages =
            Box::new(move || Box::new(pages.clone().into_iter().rev().map(|page| Ok(page.into()))));
        let mut policy = Policy::default();
        policy.publishers.add(self.publisher.clone());
        let (registry, mut restored) = Registry::restore(now, &saved, &policy, &|_| None).unwrap();
        restored.after.extend(
            self.disk.offers.iter().map(|&(alert, until)| AlertChange::Offer { alert, until }),
        );
        (self.registry, self.notifier) =
            (registry, Notifier::new(0, settings, [self.disk.run as u8 + 2; 16], 1024));

        let direct = self.clients.iter().filter(|client| client.path == Path::Tcp);
        self.down.extend(direct.filter_map(|client| {
            if let Flow::Stream(link) = &client.flow { Some(link.id) } else { None }
        }));
        let proxy = Arc::clone(&self.proxy);
        let mut flow_for = |record: &FlowRecord| {
            let ends = Ends { local: record.local, peer: record.peer, trusted: false };
            let flow = match record.transport {
                "udp" => Flow::Datagram(DatagramFlow { listener: 0, ends }),
                _ if record.peer == proxy.ends.peer => Flow::Stream(Arc::clone(&proxy)),
                _ => Flow::Stream(Link::new(
                    LinkId { shard: 0, index: u32::MAX, serial: 0 },
                    ends,
                    Transport::Tcp,
                )),
            };
            (flow, record.transport == "udp")
        };
        self.notifier.restore(now, (&saved, &restored), 1, &mut flow_for).unwrap();
        self.cut(&proxy);
        self.restore(&proxy);
    }
}
