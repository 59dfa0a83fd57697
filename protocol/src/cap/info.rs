//! Reads an alert's `info` elements, with their resources and areas. A bad `expires`, polygon or
//! circle is an error, because those decide who is warned and for how long. Most other faults get a
//! fallback value and a remark, so that they do not stop a warning.

use roxmltree::Node;

use super::element::{self, CAP_1_0, Element};
use super::geometry::HOLE_GEOCODE;
use super::reader::Reader;
use super::{Area, CapError, Category, Certainty, Info, Resource, Severity, Time, Urgency};
use crate::xml;

impl Reader<'_> {
    pub fn info(&mut self, node: Node) -> Result<Info, CapError> {
        let element = Element::new(node, element::INFO, &mut self.remarks);
        let (effective, onset) =
            (self.time_or_remark(element, "effective"), self.time_or_remark(element, "onset"));
        let expires = self.time(element, "expires")?;
        let areas =
            element.children("area").map(|area| self.area(area)).collect::<Result<_, _>>()?;
        let resources = element.children("resource").map(|node| self.resource(node)).collect();
        let remarks = &mut self.remarks;
        let mut categories = element.words("category", remarks);
        if categories.is_empty() {
            if xml::namespace(node) != CAP_1_0 {
                remarks.repair("an <info> without a known <category> was read as Other");
            }
            categories.push(Category::Other);
        }
        if element.children("event").next().is_none() {
            remarks.departure("an <info> has no <event>");
        }
        Ok(Info {
            language: element.prose("language", remarks),
            categories,
            event: element.prose("event", remarks),
            response_types: element.words("responseType", remarks),
            urgency: element.word_or("urgency", Urgency::Unknown, remarks),
            severity: element.word_or("severity", Severity::Unknown, remarks),
            certainty: element.word_or("certainty", Certainty::Unknown, remarks),
            audience: element.prose("audience", remarks),
            event_codes: element.pairs("eventCode", remarks),
            effective,
            onset,
            expires,
            sender_name: element.prose("senderName", remarks),
            headline: element.prose("headline", remarks),
            description: element.prose("description", remarks),
            instruction: element.prose("instruction", remarks),
            web: element.prose("web", remarks),
            contact: element.prose("contact", remarks),
            parameters: element.pairs("parameter", remarks),
            resources,
            areas,
        })
    }

    /// A time that plays no part in delivery, so that a bad one is only remarked on.
    fn time_or_remark(&mut self, element: Element, name: &'static str) -> Option<Time> {
        self.time(element, name).unwrap_or_else(|error| {
            self.remarks.repair(format!("ignored: {error}"));
            None
        })
    }

    fn resource(&mut self, node: Node) -> Resource {
        let element = Element::new(node, element::RESOURCE, &mut self.remarks);
        let mut text = |name| element.prose(name, &mut self.remarks);
        Resource {
            description: text("resourceDesc"),
            mime_type: text("mimeType"),
            uri: text("uri"),
            embedded: text("derefUri"),
        }
    }

    fn area(&mut self, node: Node) -> Result<Area, CapError> {
        let element = Element::new(node, element::AREA, &mut self.remarks);
        let description = element.prose("areaDesc", &mut self.remarks);
        let mut area = Area { description, ..Area::default() };
        for text in element.texts("polygon") {
            area.polygons.extend(self.rings(&text)?);
        }
        for text in element.texts("circle") {
            area.circles.push(self.circle(&text)?);
        }
        for geocode in element.pairs("geocode", &mut self.remarks) {
            if geocode.name == HOLE_GEOCODE {
                area.holes.extend(self.rings(&geocode.value)?);
            } else if !geocode.value.is_empty() {
                area.geocodes.push(geocode);
            }
        }
        Ok(area)
    }
}
