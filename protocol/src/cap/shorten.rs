//! Makes a shorter copy of an alert, for a receiver that cannot be sent the whole. Content is
//! removed in steps until the copy fits: embedded resources first, then shapes and codes, and only
//! then text. The copy keeps the alert's sender, identifier and time, and is marked with
//! [`SHORTENED_CODE`], so a receiver can tell it from the original.

use super::{Alert, Info};

/// The `code` that marks a shorter copy.
pub const SHORTENED_CODE: &str = "capcast:shortened";
const NOTE: &str = "Shortened for transport. The original has more detail.";

impl Alert {
    /// A valid, marked and unsigned copy of at most `limit` bytes, with the same name.
    ///
    /// What tells people what to do goes last. Only a limit too small for the alert's name and
    /// one bare `info` is exceeded.
    pub fn shortened(&self, limit: usize) -> String {
        let mut copy = self.clone();
        copy.codes.push(SHORTENED_CODE.to_owned());
        copy.note = format!("{NOTE} {}", copy.note).trim_end().to_owned();
        let mut xml = String::new();
        for cut in CUTS {
            cut(&mut copy);
            xml = copy.to_xml();
            if xml.len() <= limit {
                return xml;
            }
        }
        // The most pressing come first, and equals keep their order.
        copy.infos.sort_by_key(|info| (info.severity, info.urgency));
        while xml.len() > limit && copy.infos.len() > 1 {
            copy.infos.truncate(copy.infos.len() * 3 / 4);
            xml = copy.to_xml();
        }
        while xml.len() > limit && copy.references.len() > 1 {
            copy.references.drain(..copy.references.len() / 2);
            xml = copy.to_xml();
        }
        xml
    }
}

/// From the slightest loss to the gravest.
const CUTS: [fn(&mut Alert); 7] = [
    |alert| alert.infos.iter_mut().for_each(drop_embedded_resources),
    |alert| alert.infos.iter_mut().for_each(drop_geometry),
    |alert| alert.infos.iter_mut().for_each(drop_codes),
    |alert| alert.infos.iter_mut().for_each(merge_areas),
    |alert| trim_text(alert, 4000),
    |alert| trim_text(alert, 500),
    |alert| trim_text(alert, 140),
];

fn drop_embedded_resources(info: &mut Info) {
    info.resources.iter_mut().for_each(|resource| resource.embedded.clear());
    info.resources.retain(|resource| !resource.uri.is_empty());
}

fn drop_geometry(info: &mut Info) {
    for area in &mut info.areas {
        (area.polygons, area.holes, area.circles) = Default::default();
    }
}

fn drop_codes(info: &mut Info) {
    info.parameters.clear();
    info.resources.clear();
    info.areas.iter_mut().for_each(|area| area.geocodes.clear());
}

fn merge_areas(info: &mut Info) {
    let mut names: Vec<_> = info.areas.iter().map(|area| area.description.as_str()).collect();
    names.dedup();
    let merged = names.join("; ");
    info.areas.truncate(1);
    if let Some(area) = info.areas.first_mut() {
        area.description = merged;
    }
}

fn trim_text(alert: &mut Alert, bytes: usize) {
    let trim = |text: &mut String| {
        if text.len() > bytes {
            text.truncate(text.floor_char_boundary(bytes));
            text.push('…');
        }
    };
    alert.codes.retain(|code| code == SHORTENED_CODE);
    let Alert { source, restriction, addresses, note, incidents, .. } = alert;
    [source, restriction, addresses, note, incidents].into_iter().for_each(trim);
    for info in &mut alert.infos {
        info.event_codes.clear();
        info.categories.sort();
        info.categories.dedup();
        info.response_types.sort();
        info.response_types.dedup();
        if info.web.len() > bytes || info.language.len() > bytes {
            (info.web, info.language) = Default::default();
        }
        let Info {
            event, audience, sender_name, headline, description, instruction, contact, ..
        } = info;
        [event, audience, sender_name, headline, description, instruction, contact]
            .into_iter()
            .for_each(trim);
        info.areas.iter_mut().for_each(|area| trim(&mut area.description));
    }
}
