//! The heavy part of taking an alert in. It depends on no other alert, so it runs on the pool.

use std::sync::Arc;

use capcast_indexer::Target;
use capcast_indexer::gazetteer::Gazetteer;
use capcast_protocol::cap::{self, Alert, Document, Remarks, Status};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::{Publisher, areas, bodies};
use crate::bulletin::{Bodies, Channel};
use crate::refusal::AlertFault;

/// An alert that has been read, located and encoded, but not yet admitted.
#[derive(Debug)]
pub struct Draft {
    pub alert: Alert,
    pub channel: Channel,
    /// The area of each `info`. Those with the same shapes or codes share one.
    pub targets: Vec<Arc<Target>>,
    pub bodies: Bodies,
    pub digest: [u8; 32],
    pub remarks: Remarks,
}

/// A draft or a fault for each alert in `bytes`, and never none. `charset` is the MIME parameter.
pub fn prepare(
    bytes: &[u8],
    charset: Option<&str>,
    publisher: &Publisher,
    gazetteer: &Gazetteer,
) -> Vec<Result<Draft, AlertFault>> {
    let documents =
        cap::read(bytes, charset, &publisher.dialect).unwrap_or_else(|error| vec![Err(error)]);
    documents.into_par_iter().map(|document| draft(document?, publisher, gazetteer)).collect()
}

fn draft(
    document: Document,
    publisher: &Publisher,
    gazetteer: &Gazetteer,
) -> Result<Draft, AlertFault> {
    let Document { alert, bytes, charset, mut remarks } = document;
    let (targets, (digest, bodies)) = rayon::join(
        || areas::resolve(&alert, &publisher.name, gazetteer, &mut remarks),
        || (Sha256::digest(&bytes).into(), bodies::encode(&alert, bytes, charset)),
    );
    let channel = if alert.status == Status::Actual { Channel::Public } else { Channel::Drills };
    Ok(Draft { targets: targets?, alert, channel, bodies, digest, remarks })
}
