//! Takes over a share of the dialogs of a member that has gone.
//!
//! The dialogs come from that member's log in NATS, with the alerts that each has acknowledged, so
//! that those are not sent again. The share counts as done only when NATS has it in this node's own
//! log.

use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::{Context, Result};
use capcast_model::alert::Fingerprint;
use capcast_model::flow::ShardId;
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::GAP;
use capcast_records::log::Change;
use capcast_records::{DialogCopies, DialogCopy, log};
use capcast_shard::mail::Mail;
use foldhash::HashMap;
use tokio::sync::oneshot;

use crate::Cluster;
use crate::bus::{Message, Stream};
use crate::wire::{HEARTBEAT_INTERVAL, MemberId, Phase, decode, encode, topic};

/// If this fails, the next heartbeat begins it again.
pub async fn take_over(cluster: Arc<Cluster>, member: MemberId, share: usize, takeover: u64) {
    if let Err(error) = try_to_take_over(&cluster, member, share, takeover).await {
        tracing::warn!("taking over from another node failed, and will be tried again: {error:#}");
    }
}

async fn try_to_take_over(
    cluster: &Cluster,
    member: MemberId,
    share: usize,
    sequence: u64,
) -> Result<()> {
    let known =
        cluster.membership().members.get(&member).and_then(|known| {
            Some((known.status.clone(), known.heard_at, known.takeover.clone()?.1))
        });
    let (status, heard_at, takeover) = known.context("it has been forgotten")?;
    let mut dialogs =
        read_log(cluster, member, |tag| tag.0 as u32 as usize % takeover.successors.len() == share)
            .await?;
    let alerts = read_deliveries(cluster, member, &mut dialogs).await?;

    // One that crashed may have gone on sending until its next heartbeat was due.
    let has_crashed = status.phase != Phase::Left;
    let paced_until = heard_at
        + if has_crashed { HEARTBEAT_INTERVAL + GAP } else { GAP * u64::from(status.was_sending) };
    let (shards, count) = (&cluster.shards, dialogs.len());
    let mut by_shard = vec![Vec::new(); shards.len()];
    dialogs
        .into_values()
        .for_each(|copy| by_shard[usize::from(copy.tag.owner(shards.len() as ShardId))].push(copy));
    let hand_over =
        async |(shard, mut waiting): (&capcast_shard::mail::Mailbox, Vec<DialogCopy>)| {
            while !waiting.is_empty() {
                let mut dialogs =
                    waiting.split_off(waiting.len().saturating_sub(limits::TAKEN_OVER_PER_TURN));
                dialogs
                    .iter_mut()
                    .for_each(|copy| copy.paced_for = (paced_until - cluster.clock.now()) as u16);
                let (done, is_done) = oneshot::channel();
                shard.send(Mail::TakeOver {
                    copies: DialogCopies { alerts: alerts.clone(), dialogs },
                    has_crashed,
                    done,
                });
                is_done.await?;
            }
            anyhow::Ok(())
        };
    futures_util::future::try_join_all(shards.iter().zip(by_shard).map(hand_over)).await?;
    METRICS.count_transfers("dialogs_inherited", count);
    tracing::warn!(node = status.name, dialogs = count, "took over from a node that has gone");

    // The share is settled only when our own log has it.
    cluster.flush().await?;
    cluster
        .bus
        .append(
            Stream::Members,
            &format!("{}-{share}", topic("settled", member)),
            &encode(&sequence),
            None,
        )
        .await?;
    cluster.membership().note_settled(member, share, sequence);
    Ok(())
}

async fn read_log(
    cluster: &Cluster,
    member: MemberId,
    is_ours: impl Fn(Tag) -> bool,
) -> Result<HashMap<Tag, DialogCopy>> {
    let mut dialogs: HashMap<Tag, DialogCopy> = HashMap::default();
    let replay = |Message { bytes, .. }| {
        let mut rest = &bytes[..];
        let newest_first: Vec<_> = std::iter::from_fn(|| log::pop(&mut rest).ok())
            .filter(|&(tag, ..)| is_ours(tag))
            .collect();
        for (tag, change, _) in newest_first.into_iter().rev() {
            match change {
                Change::Put(record) => drop(dialogs.insert(
                    tag,
                    DialogCopy { tag, record: record.to_vec(), ..DialogCopy::default() },
                )),
                Change::Verified => {
                    _ = dialogs.entry(tag).and_modify(|copy| copy.is_verified = true)
                }
                Change::Removed => drop(dialogs.remove(&tag)),
            }
        }
        ControlFlow::Continue(())
    };
    cluster.bus.read(Stream::Logs, &topic("of", member), 0, replay).await?;
    Ok(dialogs)
}

/// Gives the alerts that the dialogs' lists refer to.
async fn read_deliveries(
    cluster: &Cluster,
    member: MemberId,
    dialogs: &mut HashMap<Tag, DialogCopy>,
) -> Result<Vec<Fingerprint>> {
    let mut names = DialogCopies::default();
    let note = |Message { bytes, .. }| {
        // A list that cannot be read costs only duplicates.
        for (alert, tags) in decode::<Vec<(Fingerprint, Vec<u8>)>>(&bytes).unwrap_or_default() {
            for tag in tags.as_chunks().0.iter().map(|&bytes| Tag(u64::from_be_bytes(bytes))) {
                dialogs.entry(tag).and_modify(|copy| copy.acknowledged.push(names.index_of(alert)));
            }
        }
        ControlFlow::Continue(())
    };
    cluster.bus.read(Stream::Deliveries, &topic("of", member), 0, note).await?;
    Ok(names.alerts)
}
