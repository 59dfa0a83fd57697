//! Encoding an alert, once, in each form that a NOTIFY may need.

use capcast_protocol::cap::Alert;
use capcast_protocol::gzip;

use crate::bulletin::{Bodies, Body};
use crate::limits;

pub fn encode(alert: &Alert, bytes: Vec<u8>, charset: Option<&'static str>) -> Bodies {
    let length = bytes.len();
    let shortened = |limit| body(alert.shortened(limit).into_bytes(), None);
    let (whole, (short, brief)) = rayon::join(
        || body(bytes, charset),
        || {
            let short = (length > limits::DATAGRAM_BODY_BYTES)
                .then(|| shortened(limits::DATAGRAM_BODY_BYTES));
            let brief =
                (length > limits::BRIEF_BODY_BYTES).then(|| shortened(limits::BRIEF_BODY_BYTES));
            (short, brief.filter(|brief| brief.plain.len() < length))
        },
    );
    Bodies { whole, short, brief, boundary: rand::random() }
}

fn body(plain: Vec<u8>, charset: Option<&'static str>) -> Body {
    let gzip = gzip::compress(&plain, plain.len().min(limits::DATAGRAM_BODY_BYTES));
    Body::new(plain.into(), gzip.map(Into::into), charset)
}

impl Bodies {
    pub fn bytes(&self) -> usize {
        let bodies =
            [Some(&self.whole), self.short.as_ref(), self.brief.as_ref()].into_iter().flatten();
        bodies.map(|body| body.plain.len() + body.gzip.as_ref().map_or(0, |gzip| gzip.len())).sum()
    }
}
