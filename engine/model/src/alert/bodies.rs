//! An alert's bytes in each form that a NOTIFY may carry: whole or shortened, plain or in gzip.
//!
//! They are made once, when the alert is taken in, and all shards send from the same copy.

use bytes::Bytes;
use capcast_protocol::mime;
use capcast_protocol::sip::{Name, Value, Writer};

/// Each form in which an alert may be sent, encoded once.
#[derive(Clone, Debug)]
pub struct Bodies {
    pub whole: Body,
    /// Shorter copies, each smaller than the one before.
    pub shorter: Vec<Body>,
    /// Random, and drawn after the text was fixed, so that no text can hold its boundary.
    pub boundary: u128,
}

impl Bodies {
    /// The whole, and then the shorter copies.
    pub fn all(&self) -> impl Iterator<Item = &Body> {
        std::iter::once(&self.whole).chain(&self.shorter)
    }

    pub fn bytes(&self) -> usize {
        self.all()
            .map(|body| body.plain.len() + body.gzip.as_ref().map_or(0, |gzip| gzip.len()))
            .sum()
    }
}

#[derive(Clone, Debug)]
pub struct Body {
    pub plain: Bytes,
    /// Where it is smaller, and fits a datagram.
    pub gzip: Option<Bytes>,
    pub charset: Option<&'static str>,
    /// What `describe` writes for `plain`, as each of `mime::CAP_TYPES`.
    pub lines: [Vec<u8>; 3],
}

impl Body {
    pub fn new(plain: Bytes, gzip: Option<Bytes>, charset: Option<&'static str>) -> Self {
        let mut body = Self { plain, gzip, charset, lines: Default::default() };
        body.lines = mime::CAP_TYPES.map(|media_type| {
            let mut lines = Vec::new();
            body.describe(Writer::resume(&mut lines), media_type, None);
            lines
        });
        body
    }

    pub fn content_type(&self, media_type: &'static str) -> impl Value + use<> {
        (media_type, self.charset.map(|name| (";charset=", name)))
    }

    /// Ends the head of a NOTIFY that carries this alone.
    pub fn describe(&self, mut writer: Writer, media_type: &'static str, gzip: Option<&Bytes>) {
        writer.header(Name::ContentType, self.content_type(media_type));
        writer.optional(Name::ContentEncoding, gzip.map(|_| "gzip"));
        writer.finish_head(gzip.unwrap_or(&self.plain).len());
    }
}
