//! Once a second, sets the metrics that no single event changes: the queues' lengths, and the
//! number of failing servers.
//!
//! It holds only weak references, so it does not keep a stopping engine alive.

use std::sync::Weak;
use std::time::Duration;

use capcast_intake::IntakeHandle;
use capcast_monitoring::metrics::METRICS;
use capcast_monitoring::outages;
use capcast_monitoring::outages::Role;
use capcast_sensors::Sensors;
use capcast_shard::Shared;
use capcast_shard::mail::Mailbox;
use strum::VariantArray;

pub async fn watch(shared: Weak<Shared>, sensors: Weak<Sensors>, intake: IntakeHandle) {
    let look = || Some(lengths(&*shared.upgrade()?, &*sensors.upgrade()?, &intake));
    while let Some(lengths) = look() {
        for (queue, length) in lengths {
            METRICS.queue_length.get_or_create(&[("queue", queue)]).set(length as i64);
        }
        let outages = outages::Snapshot::take(capcast_client::slow_names());
        for &role in Role::VARIANTS {
            let failing = outages.count(role) as i64;
            METRICS.servers_failing.get_or_create(&[("role", role.into())]).set(failing);
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn lengths(
    shared: &Shared,
    sensors: &Sensors,
    intake: &IntakeHandle,
) -> [(&'static str, usize); 5] {
    [
        ("publications", shared.intake.len()),
        ("intake_jobs", intake.waiting()),
        ("messages", sensors.waiting()),
        ("store", shared.store.waiting_batches()),
        ("shards", shared.mailboxes.iter().map(Mailbox::waiting).max().unwrap_or(0)),
    ]
}
