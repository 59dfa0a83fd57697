//! Writes an alert as CAP 1.2, with its elements in the schema's order. This is for messages that
//! capcast makes itself, such as drills, Cancels and shorter copies. CAP has no element for a
//! polygon's holes, so they are written as the geocodes that the reader takes for holes.

use std::fmt::{Display, Write};

use super::element::CAP_1_2;
use super::geometry::HOLE_GEOCODE;
use super::{Alert, Area, Info, Pair, Resource};
use crate::location::Position;
use crate::xml::Escaped;

impl Alert {
    pub fn to_xml(&self) -> String {
        let mut xml =
            Xml(format!(r#"<?xml version="1.0" encoding="UTF-8"?><alert xmlns="{CAP_1_2}">"#));
        xml.leaf("identifier", &self.key.identifier);
        xml.leaf("sender", &self.key.sender);
        xml.leaf("sent", self.key.sent);
        xml.leaf("status", self.status);
        xml.leaf("msgType", self.message_type);
        xml.optional("source", &self.source);
        xml.leaf("scope", self.scope);
        xml.optional("restriction", &self.restriction);
        xml.optional("addresses", &self.addresses);
        xml.each("code", &self.codes);
        xml.optional("note", &self.note);
        let references: Vec<_> = self.references.iter().map(ToString::to_string).collect();
        xml.optional("references", &references.join(" "));
        xml.optional("incidents", &self.incidents);
        xml.nested("info", &self.infos, Xml::info);
        xml.0 + "</alert>"
    }
}

struct Xml(String);

impl Xml {
    fn info(&mut self, info: &Info) {
        if is_language_tag(&info.language) {
            self.leaf("language", &info.language);
        }
        self.each("category", &info.categories);
        self.leaf("event", &info.event);
        self.each("responseType", &info.response_types);
        self.leaf("urgency", info.urgency);
        self.leaf("severity", info.severity);
        self.leaf("certainty", info.certainty);
        self.optional("audience", &info.audience);
        self.nested("eventCode", &info.event_codes, Self::pair);
        self.each("effective", info.effective);
        self.each("onset", info.onset);
        self.each("expires", info.expires);
        self.optional("senderName", &info.sender_name);
        self.optional("headline", &info.headline);
        self.optional("description", &info.description);
        self.optional("instruction", &info.instruction);
        self.optional("web", &info.web);
        self.optional("contact", &info.contact);
        self.nested("parameter", &info.parameters, Self::pair);
        self.nested("resource", &info.resources, Self::resource);
        self.nested("area", &info.areas, Self::area);
    }

    fn pair(&mut self, pair: &Pair) {
        self.leaf("valueName", &pair.name);
        self.leaf("value", &pair.value);
    }

    fn resource(&mut self, resource: &Resource) {
        self.leaf("resourceDesc", &resource.description);
        self.leaf("mimeType", &resource.mime_type);
        self.optional("uri", &resource.uri);
        self.optional("derefUri", &resource.embedded);
    }

    fn area(&mut self, area: &Area) {
        self.leaf("areaDesc", &area.description);
        self.each("polygon", area.polygons.iter().map(|ring| ring_text(ring)));
        for circle in &area.circles {
            self.leaf(
                "circle",
                format!("{} {}", pair_text(&circle.centre), circle.radius_kilometres),
            );
        }
        let hole =
            |ring: &Vec<Position>| Pair { name: HOLE_GEOCODE.into(), value: ring_text(ring) };
        self.nested("geocode", &area.holes.iter().map(hole).collect::<Vec<_>>(), Self::pair);
        self.nested("geocode", &area.geocodes, Self::pair);
    }

    fn leaf(&mut self, name: &str, value: impl Display) {
        write!(self.0, "<{name}>{}</{name}>", Escaped(&value.to_string()))
            .expect("writing to memory cannot fail");
    }

    fn optional(&mut self, name: &str, text: &str) {
        self.each(name, Some(text).filter(|text| !text.is_empty()));
    }

    fn each(&mut self, name: &str, values: impl IntoIterator<Item: Display>) {
        values.into_iter().for_each(|value| self.leaf(name, value));
    }

    fn nested<T>(&mut self, name: &str, items: &[T], content: fn(&mut Self, &T)) {
        for item in items {
            self.0.extend(["<", name, ">"]);
            content(self, item);
            self.0.extend(["</", name, ">"]);
        }
    }
}

fn pair_text(position: &Position) -> String {
    format!("{},{}", position.latitude, position.longitude)
}

/// A collapsed ring repeats its last point, since CAP asks for four.
fn ring_text(ring: &[Position]) -> String {
    let padded = ring.iter().chain(ring.last().into_iter().cycle()).take(ring.len().max(4));
    padded.map(pair_text).collect::<Vec<_>>().join(" ")
}

fn is_language_tag(text: &str) -> bool {
    let is_subtag =
        |tag: &str| (1..=8).contains(&tag.len()) && tag.bytes().all(|b| b.is_ascii_alphanumeric());
    text.starts_with(|c: char| c.is_ascii_alphabetic()) && text.split('-').all(is_subtag)
}
