//! Adapts a real agency's alert for a load test, and places the crowd inside its area.
//!
//! The alert keeps its texts, outlines and resources, and so about its size. What would keep it
//! from the crowd is replaced: its sender, its scope, its times, and an area that is not drawn.

use std::path::Path;

use anyhow::{Context, Result, bail};
use capcast_protocol::cap::{self, Alert, Area, Dialect, Scope};
use capcast_protocol::location::Position;
use geo::{BoundingRect, Contains, Intersects, Point, Polygon, Rect};
use jiff::{SignedDuration, Timestamp};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::people::{Person, to_the_metre};
use crate::scenario::{polygon, storm};

/// Longer than any fan-out.
const LIFETIME: SignedDuration = SignedDuration::from_hours(2);
/// How many places are tried for one person.
const MOST_TRIES: usize = 10_000;

/// The first alert in a CAP file, [revived](revive), and the size that it had there.
pub fn load(file: &Path, sender: &str) -> Result<(Alert, usize)> {
    let read = || -> Result<_> {
        Ok(cap::read(&std::fs::read(file)?, None, &Dialect::default())?.remove(0)?)
    };
    let document = read().with_context(|| format!("cannot read {}", file.display()))?;
    if document.alert.infos.is_empty() {
        bail!("{} has no <info>, so it is for nobody", file.display());
    }
    Ok((revive(document.alert, sender), document.bytes.len()))
}

/// A public alert from `sender` that starts now. One without polygons gets the crowd's land.
pub fn revive(mut alert: Alert, sender: &str) -> Alert {
    let now = Timestamp::now();
    (alert.key.sender, alert.key.sent, alert.scope) = (sender.into(), now.into(), Scope::Public);
    (alert.restriction, alert.addresses) = Default::default();
    let has_polygons = areas(&alert).any(|area| !area.polygons.is_empty());
    for info in &mut alert.infos {
        (info.effective, info.onset, info.expires) = (None, None, Some((now + LIFETIME).into()));
        if !has_polygons {
            info.areas.append(&mut storm(sender, 1.0).infos[0].areas);
        }
    }
    alert
}

fn areas(alert: &Alert) -> impl Iterator<Item = &Area> {
    alert.infos.iter().flat_map(|info| &info.areas)
}

/// Puts each person at random into one of the alert's polygons, and into none of its holes.
pub(crate) fn move_into(alert: &Alert, people: &mut [Person], seed: u64) -> Result<()> {
    let holes: Vec<_> =
        areas(alert).flat_map(|area| &area.holes).map(|ring| polygon(ring)).collect();
    let outlines = areas(alert).flat_map(|area| &area.polygons).map(|ring| polygon(ring));
    let outlines: Vec<(Rect, Polygon)> = outlines
        .filter_map(|outline| Some((outline.bounding_rect()?, outline)))
        // A wider one crosses the 180th meridian, and its inside is not where it seems to be.
        .filter(|(bounds, _)| bounds.width() < 180.0)
        .collect();
    let mut random = StdRng::seed_from_u64(seed);
    let mut try_a_place = || {
        let (bounds, outline) = outlines.get(random.random_range(0..outlines.len().max(1)))?;
        let mut between = |low, high| to_the_metre(random.random_range(low..=high));
        let (low, high) = (bounds.min(), bounds.max());
        let point = Point::new(between(low.x, high.x), between(low.y, high.y));
        (outline.contains(&point) && !holes.iter().any(|hole| hole.intersects(&point)))
            .then(|| Position { latitude: point.y(), longitude: point.x() })
    };
    for person in people {
        let place = (0..MOST_TRIES).find_map(|_| try_a_place());
        person.position = place.context("the alert has no polygon with room for people")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::{Due, document, who_is_due};
    use crate::{Spread, populate};

    fn old_alert(area: &str) -> Alert {
        let xml = format!(
            "<alert xmlns='{}'><identifier>a</identifier><sender>far</sender>\
             <sent>2019-01-04T10:00:00-08:00</sent><status>Actual</status><msgType>Alert</msgType>\
             <scope>Restricted</scope><restriction>Staff</restriction><info><category>Fire</category>\
             <event>Fire</event><expires>2019-01-04T10:05:00-08:00</expires>\
             <area><areaDesc>Hills</areaDesc>{area}</area></info></alert>",
            cap::CAP_1_2
        );
        cap::read(xml.as_bytes(), None, &Dialect::default()).unwrap().remove(0).unwrap().alert
    }

    #[test]
    fn an_old_alert_becomes_a_drill_for_everyone() {
        let code = "<geocode><valueName>SAME</valueName><value>053011</value></geocode>";
        for area in ["<polygon>-5,20 -5,22 -3,20 -5,20</polygon>", code] {
            let (alert, mut people) =
                (revive(old_alert(area), "a@b"), populate(200, (Spread::Even, 0), 0.0, 1));
            move_into(&alert, &mut people, 1).unwrap();
            assert_eq!(who_is_due(&alert, &people), [Due::Yes; 200]);
            let drill = cap::read(&document(&alert, 0), None, &Dialect::default()).unwrap();
            let drill = &drill[0].as_ref().unwrap().alert;
            assert_eq!((drill.status, drill.scope), (cap::Status::Exercise, Scope::Public));
            assert!(drill.end() > Timestamp::now() + LIFETIME / 2 && drill.key.sender == "a@b");
        }
    }

    #[test]
    fn nobody_is_put_into_a_hole() {
        let mut alert = old_alert("<polygon>0,0 0,2 2,2 2,0 0,0</polygon>");
        let west =
            old_alert("<polygon>0,0 0,1 2,1 2,0 0,0</polygon>").infos.remove(0).areas.remove(0);
        alert.infos[0].areas[0].holes = west.polygons;
        let mut people = populate(200, (Spread::Even, 0), 0.0, 1);
        move_into(&alert, &mut people, 1).unwrap();
        assert!(people.iter().all(|person| (1.0..2.0).contains(&person.position.longitude)));
        let line = old_alert("<polygon>0,0 0,2 0,1 0,0</polygon>");
        assert!(move_into(&line, &mut people, 1).is_err());
    }
}
