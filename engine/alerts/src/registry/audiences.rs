//! Works out whom an alert is for at one moment, and how urgent it is.
//!
//! Each `info` has its own area, services, severity and end, so both change as they expire one by
//! one.

use std::sync::Arc;

use capcast_model::alert::{Audience, Rank};
use capcast_model::time::Moment;
use capcast_protocol::cap::MessageType;

use crate::prepare::Candidate;

/// The rank of the gravest `info` that has not expired, or else of any.
pub(super) fn own_rank(now: Moment, Candidate { alert, .. }: &Candidate) -> Rank {
    let ranks = alert
        .infos
        .iter()
        .map(|info| (alert.end_of(info) <= now.date, Rank::of(info.severity, info.urgency)));
    ranks.min().map_or(Rank::LEAST_ALERT, |(_, rank)| rank)
}

/// One for each `info`, with translations merged.
pub(super) fn audiences(
    now: Moment,
    Candidate { alert, targets, .. }: &Candidate,
    keeps_expired: bool,
) -> Vec<Audience> {
    let mut audiences: Vec<Audience> = Vec::new();
    for (info, target) in
        alert.infos.iter().zip(targets).filter(|_| alert.message_type != MessageType::Cancel)
    {
        let (services, until) = (info.services(), now.time_of(alert.end_of(info)));
        match audiences
            .iter_mut()
            .find(|known| Arc::ptr_eq(&known.target, target) && known.until == until)
        {
            Some(known) => known.services = known.services.union(services),
            None if until > now.time || keeps_expired => {
                audiences.push(Audience { target: Arc::clone(target), services, until })
            }
            None => {}
        }
    }
    audiences
}
