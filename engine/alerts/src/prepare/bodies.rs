//! Encodes an alert in each form that a NOTIFY may need: whole, and shortened to fit small paths,
//! each also in gzip.
//!
//! This is done once, before the fan-out, so that sending only has to pick one.

use capcast_model::alert::{Bodies, Body};
use capcast_model::limits;
use capcast_protocol::cap::Alert;
use capcast_protocol::gzip;

pub fn encode(alert: &Alert, bytes: Vec<u8>, charset: Option<&'static str>) -> Bodies {
    let length = bytes.len();
    let (whole, shorter) = rayon::join(|| body(bytes, charset), || shorter_copies(alert, length));
    Bodies { whole, shorter, boundary: rand::random() }
}

/// One for each size that the last does not fit. A copy often fits several.
fn shorter_copies(alert: &Alert, mut length: usize) -> Vec<Body> {
    let mut copies = Vec::new();
    for limit in limits::SHORTER_BODY_BYTES {
        let copy = (length > limit).then(|| alert.shortened(limit));
        if let Some(copy) = copy.filter(|copy| copy.len() < length) {
            length = copy.len();
            copies.push(body(copy.into_bytes(), None));
        }
    }
    copies
}

fn body(plain: Vec<u8>, charset: Option<&'static str>) -> Body {
    let gzip = gzip::compress(&plain, plain.len().min(limits::DATAGRAM_BODY_BYTES));
    Body::new(plain.into(), gzip.map(Into::into), charset)
}
