//! Stopping the simulated engine and starting it again.
//!
//! The registry and the notifier are made anew from what the disk has. Subscribers' own connections
//! are gone afterwards, and the proxy's link is dialled again.

use std::sync::Arc;

use capcast_alerts::{Policy, Registry};
use capcast_model::alert::{AlertChange, Channel};
use capcast_model::flow::{DatagramFlow, Ends, Flow, Link, LinkId};
use capcast_protocol::sip::Transport;
use capcast_records::FlowRecord;

use super::{World, candidate};
use crate::Notifier;
use crate::simulation::client::Path;

impl World {
    /// A crash loses all that was not synced. Either way, connections break.
    pub fn restart(&mut self, is_crash: bool) {
        let (now, settings) = (self.moment(), Arc::clone(&self.settings));
        let saved = self.disk.reopen((!is_crash).then(|| self.notifier.take_writes(now)));
        let mut policy = Policy::default();
        let publishers = self.other_publishers.iter().chain([&self.publisher]);
        publishers.for_each(|publisher| policy.publishers.add(publisher.clone()));
        let (mut registry, mut restored) =
            Registry::restore(now, &saved, &policy, &|_| None).unwrap();
        for held in &self.disk.holds {
            let record = registry.record(Channel::Public, &held.key);
            if record.is_some_and(|record| record.retired_by.is_none()) {
                let candidate = candidate(held, &self.publisher).unwrap();
                registry.withhold(now, &self.publisher, &candidate).unwrap();
            }
        }
        restored.after.extend(registry.take_alert_changes());
        restored.after.extend(
            self.disk.offers.iter().map(|&(alert, until)| AlertChange::Offer { alert, until }),
        );
        (self.registry, self.notifier) =
            (registry, Notifier::new(0, settings, [saved.run as u8 + 2; 16], 1024));

        let direct = self.clients.iter().filter(|client| client.path == Path::Tcp);
        self.down.extend(direct.filter_map(|client| {
            if let Flow::Stream(link) = &client.flow { Some(link.id) } else { None }
        }));
        let proxy = Arc::clone(&self.proxy);
        let mut flow_for = |record: &FlowRecord| restored_flow(record, &proxy);
        self.notifier.restore(now, (&saved, &restored), 1, &mut flow_for).unwrap();
        self.cut(&proxy);
        self.restore(&proxy);
    }
}

/// Only datagrams can be sent at once.
fn restored_flow(record: &FlowRecord, proxy: &Arc<Link>) -> (Flow, bool) {
    let ends = Ends { local: record.local, peer: record.peer, trusted: false };
    let flow = match record.transport {
        "udp" => Flow::Datagram(DatagramFlow { listener: 0, ends }),
        _ if record.peer == proxy.ends.peer => Flow::Stream(Arc::clone(proxy)),
        _ => Flow::Stream(Link::new(
            LinkId { shard: 0, index: u32::MAX, serial: 0 },
            ends,
            Transport::Tcp,
        )),
    };
    (flow, record.transport == "udp")
}
