//! The heavy part of taking an alert in: reading it, checking its signature, finding its area and
//! encoding its bodies.
//!
//! It depends on no other alert, so many can be prepared side by side. The result is a
//! [`Candidate`], which has yet to pass the guards and the registry.

mod areas;
mod bodies;
mod preview;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::sync::Arc;

use areas::DrawnVertices;
use capcast_access::Publisher;
use capcast_indexer::Target;
use capcast_indexer::gazetteer::Gazetteer;
use capcast_model::alert::{Bodies, Channel, Fingerprint, Readers};
use capcast_model::geography;
use capcast_model::refusal::{AlertFault, Refusal};
use capcast_protocol::cap;
use capcast_protocol::cap::{
    Alert, CapError, Dialect, Document, MessageType, RemarkKind, Remarks, Scope,
};
use capcast_protocol::gzip::{self, GzipError};
use capcast_protocol::limits::{ALERT_BYTES, ALERTS_PER_BATCH};
use capcast_protocol::location::Location;
use capcast_protocol::mime::Part;
use capcast_protocol::text::charset_name;
use capcast_records::{Effect, Source, key_record};
use flate2::bufread::MultiGzDecoder;
use jiff::{SignedDuration, Timestamp};
pub use preview::{Preview, pool_for};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use crate::policy::Policy;

/// How far ahead of ours a publisher's clock may be without remark.
const CLOCK_ALLOWANCE: SignedDuration = SignedDuration::from_mins(10);

/// An alert that has been read, located and encoded, but not yet admitted.
#[derive(Debug)]
pub struct Candidate {
    pub alert: Alert,
    pub channel: Channel,
    /// The area of each `info`, or of none if they are not known. Those with the same shapes or
    /// codes share one.
    pub targets: Vec<Arc<Target>>,
    pub is_outside_jurisdiction: bool,
    pub bodies: Bodies,
    pub digest: [u8; 32],
    pub remarks: Remarks,
    pub source: Source,
    /// When the last of its infos stops being active.
    end: Timestamp,
}

/// Names are unique among alerts and among reports, and references act within one namespace.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Namespace {
    pub channel: Channel,
    pub has_reports: bool,
}

impl Candidate {
    pub fn end(&self) -> Timestamp {
        self.end
    }

    /// A `sent` far in the future is a wrong clock or year, and must not make the alert last until
    /// then. What has no `expires` then lasts as if it had been sent when it was received.
    pub fn note_receipt(&mut self, received: Timestamp) {
        let sent = self.alert.key.sent;
        if sent.instant().duration_since(received) <= CLOCK_ALLOWANCE {
            return;
        }
        self.alert.key.sent = received.into();
        let ends: Vec<_> = self.alert.infos.iter().map(|info| self.alert.end_of(info)).collect();
        self.end = self.alert.end();
        self.alert.key.sent = sent;
        for (info, end) in self.alert.infos.iter_mut().zip(ends) {
            info.expires.get_or_insert(end.into());
        }
        self.remarks.add(
            RemarkKind::Repair,
            format!("sent is {sent}, which is in the future; check the publisher's clock"),
        );
    }

    /// Makes it a sensor's report: for entitled accounts alone whatever its `scope`, lasting from
    /// its receipt, and placed where the sensor is.
    pub fn make_report(
        &mut self,
        received: i64,
        location: Option<&Location>,
        (publisher, gazetteer): (&Publisher, &Gazetteer),
    ) {
        self.source.reported_at = Some(received);
        if std::mem::replace(&mut self.alert.scope, Scope::Private) == Scope::Public {
            // Otherwise a subscriber that is a relay would take it for a warning.
            self.bodies = bodies::encode(&self.alert, self.alert.to_xml().into_bytes(), None);
        }
        self.alert.last_a_day_from(Timestamp::from_millisecond(received).unwrap_or_default());
        self.end = self.alert.end();
        if let Some(area) = location.and_then(|location| geography::area(location, gazetteer)) {
            let jurisdiction = publisher.guards.jurisdiction.clone();
            self.is_outside_jurisdiction =
                jurisdiction.as_ref().is_some_and(|limit| !area.touches(limit));
            self.targets.fill(Arc::new(Target::drawn(area).within(jurisdiction)));
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.digest, self.is_report())
    }

    pub fn is_report(&self) -> bool {
        self.source.reported_at.is_some()
    }

    /// A sensor's report has no bearing on alerts.
    pub fn effect(&self) -> Effect {
        let supersedes = self.alert.supersedes() && !self.is_report();
        Effect {
            is_drill: self.channel == Channel::Drills,
            is_cancel: self.alert.message_type == MessageType::Cancel,
            supersedes: self
                .alert
                .references
                .iter()
                .filter(|_| supersedes)
                .map(key_record)
                .collect(),
        }
    }

    pub(crate) fn namespace(&self) -> Namespace {
        Namespace { channel: self.channel, has_reports: self.is_report() }
    }

    pub fn readers(&self) -> Readers {
        match self.source.reported_at {
            Some(_) => Readers::Report(self.source.publisher.clone()),
            None => Readers::of(&self.alert),
        }
    }
}

/// A candidate or a fault for each alert in `bytes`, and never none. `charset` is the MIME
/// parameter.
pub fn prepare(
    bytes: &[u8],
    charset: Option<&str>,
    publisher: &Publisher,
    gazetteer: &Gazetteer,
) -> Vec<Result<Candidate, AlertFault>> {
    let work = || prepare_documents(read(bytes, charset, publisher), publisher, gazetteer);
    let large = Some(Preview::of(bytes)).filter(|preview| preview.is_large);
    large.and_then(|it| pool_for(it.rank())).map_or_else(work, |pool| pool.install(work))
}

/// The same for the parts of one request, which together may be no larger than one part alone.
pub fn prepare_parts(
    parts: &[Part],
    publisher: &Publisher,
    gazetteer: &Gazetteer,
) -> Result<Vec<Result<Candidate, AlertFault>>, Refusal> {
    if parts.len() > 1 && !fit_when_unpacked(parts) {
        return Err(GzipError::TooLarge(ALERT_BYTES).into());
    }
    let mut documents = Vec::new();
    for part in parts {
        documents.extend(read(
            part.content,
            part.media_type.param("charset").as_deref(),
            publisher,
        ));
        if documents.len() > ALERTS_PER_BATCH {
            return Err(Refusal::Alert(CapError::TooManyAlerts.into()));
        }
    }
    Ok(prepare_documents(documents, publisher, gazetteer))
}

/// Damaged gzip counts for as much as it gives before the damage, since that work is done too.
fn fit_when_unpacked(parts: &[Part]) -> bool {
    let take = |room: u64, part: &Part| {
        if !gzip::is_compressed(part.content) {
            return room.checked_sub(part.content.len() as u64);
        }
        let mut unpacked = MultiGzDecoder::new(part.content).take(room + 1);
        let _ = std::io::copy(&mut unpacked, &mut std::io::sink());
        unpacked.limit().checked_sub(1)
    };
    parts.iter().try_fold(ALERT_BYTES as u64, take).is_some()
}

fn read(
    bytes: &[u8],
    charset: Option<&str>,
    publisher: &Publisher,
) -> Vec<Result<Document, CapError>> {
    cap::read(bytes, charset, &publisher.dialect).unwrap_or_else(|error| vec![Err(error)])
}

fn prepare_documents(
    documents: Vec<Result<Document, CapError>>,
    publisher: &Publisher,
    gazetteer: &Gazetteer,
) -> Vec<Result<Candidate, AlertFault>> {
    let drawn = DrawnVertices::default();
    let Dialect { time_zone, buddhist_era, longitude_first } = &publisher.dialect;
    let has_dialect = time_zone.is_some() || *buddhist_era || *longitude_first;
    let check_and_prepare = |document: Result<Document, CapError>| {
        let Document { alert, bytes, charset, remarks } = document?;
        publisher.check_signature(&bytes, charset)?;
        // A label for receivers need not give the text that was read here, as with stray bytes.
        let plain = (has_dialect || charset.is_some()).then(|| alert.to_xml());
        // What is stored must be readable again, and may have grown by being written as UTF-8.
        if bytes.len().max(plain.as_ref().map_or(0, String::len)) > ALERT_BYTES {
            return Err(CapError::TooLarge.into());
        }
        let source = Source {
            publisher: publisher.name().to_owned(),
            bytes,
            charset: charset.map(str::to_owned),
            plain,
            reported_at: None,
            accepted_at: None,
        };
        candidate((alert, remarks), source, charset, publisher, (gazetteer, &drawn))
    };
    let candidates = documents.into_par_iter().map(check_and_prepare).collect();
    // Which of them came past the limit is a matter of chance, so none is taken.
    if drawn.is_over() { vec![Err(AlertFault::BatchTooIntricate)] } else { candidates }
}

/// For an alert that was taken earlier. If its publisher has gone, so that its jurisdiction is no
/// longer known, it matches nobody.
pub fn prepare_again(
    source: Source,
    location: Option<&Location>,
    policy: &Policy,
) -> Result<Candidate, AlertFault> {
    let Document { alert, remarks, .. } = read_again(&source)?;
    let charset = source.charset.as_deref().and_then(charset_name);
    let (publisher, gone) = (policy.publisher(&source.publisher), Publisher::default());
    let mut candidate = candidate(
        (alert, remarks),
        source,
        charset,
        publisher.map_or(&gone, |known| known),
        (&policy.gazetteer, &DrawnVertices::default()),
    )?;
    if let Some(received) = candidate.source.reported_at {
        candidate.make_report(
            received,
            location,
            (publisher.map_or(&gone, |known| known), &policy.gazetteer),
        );
    } else if let Some(accepted) = candidate.source.accepted_at {
        candidate.note_receipt(Timestamp::from_millisecond(accepted).unwrap_or_default());
    }
    candidate.targets.retain(|_| publisher.is_some());
    Ok(candidate)
}

pub fn read_again(source: &Source) -> Result<Document, CapError> {
    let readable = source.plain.as_ref().map_or(&source.bytes[..], String::as_bytes);
    cap::read(readable, None, &Dialect::default())?.swap_remove(0)
}

fn candidate(
    (alert, mut remarks): (Alert, Remarks),
    source: Source,
    charset: Option<&'static str>,
    publisher: &Publisher,
    (gazetteer, drawn): (&Gazetteer, &DrawnVertices),
) -> Result<Candidate, AlertFault> {
    let (targets, (digest, bodies)) = rayon::join(
        || areas::resolve(&alert, publisher, gazetteer, drawn, &mut remarks),
        || {
            (
                Sha256::digest(&source.bytes).into(),
                bodies::encode(&alert, source.bytes.clone(), charset),
            )
        },
    );
    let (targets, mut is_outside_jurisdiction) = (targets?, false);
    if let Some(jurisdiction) = &publisher.guards.jurisdiction
        && alert.message_type != MessageType::Cancel
    {
        let areas = || targets.iter().map(|target| target.area()).filter(|area| !area.is_empty());
        is_outside_jurisdiction =
            areas().count() > 0 && !areas().any(|area| area.touches(jurisdiction));
        if areas()
            .flat_map(|area| area.polygons().flatten().flatten())
            .any(|&vertex| !jurisdiction.covers(vertex))
        {
            remarks.add(
                RemarkKind::Reach,
                "subscribers outside this publisher's jurisdiction are left out",
            );
        }
    }
    let channel = Channel::for_status(alert.status);
    Ok(Candidate {
        end: alert.end(),
        targets,
        is_outside_jurisdiction,
        alert,
        channel,
        bodies,
        digest,
        remarks,
        source,
    })
}
