//! Finds and writes the parts of a data-only alert (RFC 8876), which is a SIP MESSAGE that carries
//! CAP and perhaps a location (RFC 6442). Headers point to each of these, either as a part of the
//! body or as a URI to fetch. The standards' own examples get those pointers wrong, so a part of
//! the right media type is accepted in place of the one named.

use crate::mime::{self, Part, multipart};
use crate::sip::{Message, Name, Params, Writer, unescaped};

const PURPOSE: &str = "EmergencyCallData.cap";

/// Where a header says that something is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Whereabouts<'a> {
    Part(Part<'a>),
    /// To be fetched.
    Uri(&'a str),
    /// The header names a part that is not there.
    Missing,
    Unmentioned,
}

/// `parts` are the leaves of the message's body.
pub fn alert<'a>(message: &Message<'a>, parts: &[Part<'a>]) -> Whereabouts<'a> {
    let is_for_alert = |params: Params| {
        params.get("purpose").is_some_and(|given| given.eq_ignore_ascii_case(PURPOSE))
    };
    let named = references(message, Name::CallInfo).filter(|&(_, params)| is_for_alert(params));
    find(named.map(|(uri, _)| uri).collect(), parts.iter().filter(|part| part.media_type.is_cap()))
}

pub fn location<'a>(message: &Message<'a>, parts: &[Part<'a>]) -> Whereabouts<'a> {
    let named = references(message, Name::Geolocation).map(|(uri, _)| uri);
    find(named.collect(), parts.iter().filter(|part| part.media_type.is(mime::PIDF)))
}

/// Whether a proxy may look at the location. The header outranks the drafts' parameter.
pub fn allows_routing(message: &Message) -> bool {
    let is_yes = |word: &str| word.eq_ignore_ascii_case("yes");
    match message.single(Name::GeolocationRouting) {
        Ok(Some(word)) => is_yes(word),
        Ok(None) => references(message, Name::Geolocation)
            .any(|(_, params)| params.get("routing-allowed").is_some_and(is_yes)),
        Err(_) => false,
    }
}

/// The brackets are optional, since RFC 8876's examples have none.
fn references<'a>(
    message: &Message<'a>,
    name: Name,
) -> impl Iterator<Item = (&'a str, Params<'a>)> {
    message
        .list(name)
        .map(Params::split_off)
        .map(|(uri, params)| (uri.trim_matches(['<', '>']), params))
}

/// Every example names the wrong part, so any part of the right type is the next best thing.
fn find<'p, 'a: 'p>(
    uris: Vec<&'a str>,
    mut candidates: impl Iterator<Item = &'p Part<'a>> + Clone,
) -> Whereabouts<'a> {
    let content_id = |uri: &'a str| {
        uri.split_at_checked(4)
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("cid:"))
            .map(|(_, id)| id)
    };
    let named = uris.iter().copied().filter_map(content_id).find_map(|wanted| {
        candidates.clone().find(|part| part.id.is_some_and(|id| unescaped(wanted).eq(id.bytes())))
    });
    match (named.or_else(|| candidates.next()), uris.iter().find(|uri| content_id(uri).is_none())) {
        (Some(&part), _) => Whereabouts::Part(part),
        (None, Some(uri)) => Whereabouts::Uri(uri),
        (None, None) if uris.is_empty() => Whereabouts::Unmentioned,
        (None, None) => Whereabouts::Missing,
    }
}

/// What a sensor sends.
#[derive(Clone, Copy, Debug)]
pub struct Content<'a> {
    pub alert: &'a [u8],
    pub charset: Option<&'a str>,
    pub pidf: Option<&'a str>,
    pub allows_routing: bool,
}

impl Content<'_> {
    /// Writes the headers that describe the body, and gives the body. `token` is random, so that
    /// no part can hold the boundary.
    pub fn write(&self, writer: &mut Writer, token: &str) -> Vec<u8> {
        let id = |name| (name, "@", token, ".invalid");
        let mut body = Vec::new();
        let mut add = |name, media_type, content: &[u8]| {
            multipart::open_part(&mut body, &token, &media_type);
            // The Content-ID goes before the empty line.
            body.truncate(body.len() - "\r\n".len());
            Writer::resume(&mut body).header(Name::ContentId, ("<", id(name), ">"));
            body.extend([b"\r\n", content].concat());
        };
        add(
            "alert",
            (mime::CAP_TYPES[2], self.charset.map(|name| (";charset=", name))),
            self.alert,
        );
        writer.header(Name::CallInfo, ("<cid:", id("alert"), ">;purpose=", PURPOSE));
        if let Some(pidf) = self.pidf {
            add("place", (mime::PIDF, None), pidf.as_bytes());
            writer.header(Name::Geolocation, ("<cid:", id("place"), ">"));
            writer.header(Name::GeolocationRouting, if self.allows_routing { "yes" } else { "no" });
        }
        writer.header(Name::ContentType, (mime::MULTIPART_MIXED, ";boundary=", token));
        multipart::close(&mut body, &token);
        body
    }
}
