//! What a SUBSCRIBE asks for: its lifetime, its Contact, the bodies that it accepts, and its
//! filters.
//!
//! All of that is read and checked before anything is changed, and in the same way for a new
//! subscription and for a refresh.

use std::borrow::Cow;

use capcast_model::content;
use capcast_model::refusal::{FilterFault, Refusal};
use capcast_protocol::filter::Filter;
use capcast_protocol::mime::MediaType;
use capcast_protocol::sip::{Address, Defect, Event, Message, Name, Uri, Value};
use capcast_protocol::{filter, gzip, limits, mime};

use super::flags::Accepts;
use crate::Settings;

/// The event package's default.
const DEFAULT_EXPIRES: u32 = 3600;

pub struct Terms<'a> {
    pub event: Event<'a>,
    /// As granted.
    pub expires: u32,
    pub accepts: Accepts,
    pub remote_target: Option<&'a str>,
    /// Empty without a body, which keeps the filters as they are.
    pub filters: Vec<Filter>,
}

impl<'a> Terms<'a> {
    pub fn read(message: &Message<'a>, settings: &Settings) -> Result<Self, Refusal> {
        let expires = message.number(Name::Expires)?.unwrap_or(DEFAULT_EXPIRES);
        if (1..settings.min_expires).contains(&expires) {
            return Err(Refusal::TooBrief(settings.min_expires));
        }
        Ok(Self {
            event: Event::of(message)?.ok_or(Refusal::OtherEvent)?,
            expires: expires.min(settings.max_expires),
            accepts: accepts(message)?,
            remote_target: remote_target(message)?,
            filters: filters(message)?,
        })
    }
}

fn accepts(message: &Message) -> Result<Accepts, Refusal> {
    let listed = |header, names: &[&str]| {
        let mut items = message.list(header).map(MediaType::parse);
        items.find(|item| names.iter().any(|name| item.is(name))).map(|item| !item.is_refused())
    };
    let is_accepted = |name: &&str| {
        [name, "application/*", "*/*"].into_iter().find_map(|range| listed(Name::Accept, &[range]))
            == Some(true)
    };
    let media_type = match message.get(Name::Accept) {
        None => 0,
        Some(_) => mime::CAP_TYPES.iter().position(is_accepted).ok_or(Refusal::Unacceptable)?,
    };
    let multipart = listed(Name::Accept, &[mime::MULTIPART_MIXED, "multipart/*"]) == Some(true);
    Ok(Accepts::new(
        media_type as u8,
        multipart,
        listed(Name::AcceptEncoding, &["gzip"]) == Some(true),
    ))
}

fn sip_uri(address: &str, name: Name) -> Result<Uri<'_>, Defect> {
    Address::parse(address).and_then(|address| address.sip_uri()).ok_or(Defect::Malformed(name))
}

fn remote_target<'a>(message: &Message<'a>) -> Result<Option<&'a str>, Defect> {
    let mut contacts = message.list(Name::Contact);
    let first = contacts.next().map(|contact| sip_uri(contact, Name::Contact)).transpose()?;
    match contacts.next() {
        Some(_) => Err(Defect::Repeated(Name::Contact)),
        None => Ok(first.map(|uri| uri.without_headers)),
    }
}

fn filters(message: &Message) -> Result<Vec<Filter>, Refusal> {
    match content::parts(message, mime::FILTER, |kind| kind.is(mime::FILTER))?[..] {
        [] => Ok(Vec::new()),
        [part] => {
            let bytes = match part.is_gzip() {
                true => Cow::Owned(gzip::decompress(part.content, limits::FILTER_BYTES)?),
                false => Cow::Borrowed(part.content),
            };
            let charset = part.media_type.param("charset");
            Ok(filter::read(&bytes, charset.as_deref()).map_err(FilterFault::from)?)
        }
        _ => Err(FilterFault::SecondFilter.into()),
    }
}

/// The route set of a new dialog: its Record-Route values in order, unfolded, with commas between.
pub fn route_set(message: &Message) -> Result<String, Defect> {
    let checked = |route| sip_uri(route, Name::RecordRoute).map(|_| route);
    Ok(message
        .list(Name::RecordRoute)
        .map(checked)
        .collect::<Result<Vec<_>, _>>()?
        .join(",")
        .to_text())
}
