//! Writes a list of alerts as an Atom feed (RFC 4287), with their areas in GeoRSS.
//!
//! An entry has only a summary, and links to the CAP document.

use std::fmt::{Display, Formatter, Result};
use std::sync::Arc;

use capcast_indexer::{Area, Rect};
use capcast_model::alert::{Channel, Choice, PreparedAlert, Words};
use capcast_model::geography::position;
use capcast_protocol::service::Services;
use capcast_protocol::xml::Escaped;
use jiff::Timestamp;

/// A more intricate area is given as a box. The alert itself has the outline.
const MOST_VERTICES: usize = 100;

pub struct Feed {
    pub domain: Arc<str>,
    pub channel: Channel,
    /// Each with the words for the feed's place.
    pub alerts: Vec<(Arc<PreparedAlert>, Choice)>,
}

impl Display for Feed {
    fn fmt(&self, out: &mut Formatter) -> Result {
        let (domain, channel) = (Escaped(&self.domain), self.channel.user());
        let updated =
            self.alerts.iter().map(|(alert, _)| alert.sent).max().unwrap_or(Timestamp::UNIX_EPOCH);
        let title = if self.channel == Channel::Drills { "Drills and tests" } else { "Alerts" };
        writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(
            out,
            r#"<feed xmlns="http://www.w3.org/2005/Atom" xmlns:georss="http://www.georss.org/georss">"#
        )?;
        writeln!(out, "<id>sip:{channel}@{domain}</id><title>{title} from {domain}</title>")?;
        writeln!(out, "<updated>{updated:.0}</updated><author><name>{domain}</name></author>")?;
        self.alerts.iter().try_for_each(|(alert, choice)| write_entry(out, alert, *choice))?;
        writeln!(out, "</feed>")
    }
}

fn write_entry(out: &mut Formatter, alert: &PreparedAlert, choice: Choice) -> Result {
    let words = match choice {
        Choice::Whole => &alert.heading.words,
        Choice::Info(at) => &alert.heading.infos[at].words,
        Choice::Elsewhere => &for_elsewhere(alert),
    };
    let name = hex::encode(alert.fingerprint.0);
    let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &name[group]);
    write!(
        out,
        "<entry><id>urn:uuid:{}</id><title>{}</title>",
        groups.join("-"),
        Escaped(&words.title)
    )?;
    write!(
        out,
        "<updated>{:.0}</updated><author><name>{}</name></author>",
        alert.sent,
        Escaped(&words.author)
    )?;
    write!(
        out,
        r#"<link rel="alternate" type="application/cap+xml" href="../alerts/{name}.xml"/>"#
    )?;
    if !words.summary.is_empty() {
        write!(out, "<summary>{}</summary>", Escaped(&words.summary))?;
    }
    let services: Services = alert.audiences.iter().map(|audience| audience.services).collect();
    services.urns().try_for_each(|urn| write!(out, r#"<category term="{urn}"/>"#))?;
    let mut areas: Vec<_> = alert
        .audiences
        .iter()
        .map(|audience| audience.target.area())
        .filter(|area| !area.is_empty())
        .collect();
    areas.dedup_by(|a, b| std::ptr::eq(*a, *b));
    write_where(out, &areas)?;
    writeln!(out, "</entry>")
}

/// For an Update that has moved away from the feed's place, where its own words would be false.
fn for_elsewhere(alert: &PreparedAlert) -> Words {
    let drill = if alert.channel == Channel::Drills {
        format!("{}: ", alert.heading.status)
    } else {
        String::new()
    };
    Words { title: format!("{drill}Update: no longer for this place"), summary: "This replaces an earlier alert for this place, and is itself only for other places or services.".into(), author: alert.heading.words.author.clone(), }
}

/// GeoRSS Simple has one shape for an entry, and no holes.
fn write_where(out: &mut Formatter, areas: &[&Area]) -> Result {
    let mut rings = areas.iter().flat_map(|area| area.polygons().flatten());
    if let (Some(ring), None) = (rings.next(), rings.next())
        && (4..=MOST_VERTICES).contains(&ring.len())
    {
        let pairs = ring
            .iter()
            .copied()
            .map(position)
            .map(|at| format!("{:.5} {:.5}", at.latitude, at.longitude));
        return write!(
            out,
            "<georss:polygon>{}</georss:polygon>",
            pairs.collect::<Vec<_>>().join(" ")
        );
    }
    match areas.iter().map(|area| area.bounds()).reduce(Rect::union) {
        Some(Rect { west, south, east, north }) => {
            write!(out, "<georss:box>{south:.5} {west:.5} {north:.5} {east:.5}</georss:box>")
        }
        None => Ok(()),
    }
}
