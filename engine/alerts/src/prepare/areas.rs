//! Turns an alert's polygons, circles and geocodes into the area of each `info`.
//!
//! An area is never widened: an unknown geocode adds nothing, and the publisher is told in a
//! remark. Translations that repeat an area share one copy, so it is matched only once.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use capcast_access::Publisher;
use capcast_indexer::gazetteer::Gazetteer;
use capcast_indexer::{AreaBuilder, Target};
use capcast_model::geography::{point, ring};
use capcast_model::limits;
use capcast_model::refusal::AlertFault;
use capcast_protocol::cap::{Alert, Area, Info, MessageType, RemarkKind, Remarks};
use capcast_protocol::text::excerpt;

/// How many unknown codes a remark spells out.
const NAMED_CODES: usize = 20;
/// How far back an `info` looks for another language's copy of its area.
const COMPARED_INFOS: usize = 64;

/// The vertices that all the alerts of one request have come to so far.
#[derive(Default)]
pub struct DrawnVertices {
    of_warnings: AtomicUsize,
    /// Counted apart, since they must not get anything refused.
    of_cancels: AtomicUsize,
}

impl DrawnVertices {
    pub fn is_over(&self) -> bool {
        self.of_warnings.load(Relaxed) > limits::REQUEST_DRAWN_VERTICES
    }
}

pub fn resolve(
    alert: &Alert,
    publisher: &Publisher,
    gazetteer: &Gazetteer,
    drawn: &DrawnVertices,
    remarks: &mut Remarks,
) -> Result<Vec<Arc<Target>>, AlertFault> {
    if alert.message_type != MessageType::Cancel {
        return targets(alert, publisher, gazetteer, &drawn.of_warnings, remarks);
    }
    // A Cancel goes to those who got what it cancels, wherever they are. Its area only tells which
    // successors it ends too, and so no fault in that stops it.
    let targets = targets(alert, publisher, gazetteer, &drawn.of_cancels, &mut Remarks::default());
    Ok(targets.unwrap_or_default())
}

fn targets(
    alert: &Alert,
    publisher: &Publisher,
    gazetteer: &Gazetteer,
    drawn: &AtomicUsize,
    remarks: &mut Remarks,
) -> Result<Vec<Arc<Target>>, AlertFault> {
    let mut resolver = Resolver {
        publisher: publisher.name(),
        gazetteer,
        remarks,
        unknown: Vec::new(),
        vertices: 0,
        drawn,
    };
    let mut targets: Vec<Arc<Target>> = Vec::new();
    for info in &alert.infos {
        let mut earlier = alert.infos.iter().zip(&targets).rev().take(COMPARED_INFOS);
        let shared = earlier
            .find(|(other, _)| is_same_area(info, other))
            .map(|(_, target)| Arc::clone(target));
        targets.push(match shared {
            Some(target) => target,
            None => Arc::new(resolver.target(info)?.within(publisher.guards.jurisdiction.clone())),
        });
    }
    resolver.remark_on_codes();
    let unlocated = targets.iter().filter(|target| target.area().is_empty()).count();
    let subject = match unlocated {
        _ if targets.is_empty() => {
            Some("the alert has no <info>, so no subscriber matches it".to_owned())
        }
        0 => None,
        _ => {
            let which = if unlocated == targets.len() { "the alert" } else { "an <info>" };
            Some(format!(
                "{which} has no polygon, circle or known geocode, and reaches only subscribers with no area filter"
            ))
        }
    };
    subject.into_iter().for_each(|text| remarks.add(RemarkKind::Reach, text));
    Ok(targets)
}

fn is_same_area(a: &Info, b: &Info) -> bool {
    fn shape(area: &Area) -> impl PartialEq + '_ {
        (&area.polygons, &area.holes, &area.circles, &area.geocodes)
    }
    a.areas.len() == b.areas.len()
        && a.areas.iter().zip(&b.areas).all(|(a, b)| shape(a) == shape(b))
}

struct Resolver<'a> {
    publisher: &'a str,
    gazetteer: &'a Gazetteer,
    remarks: &'a mut Remarks,
    unknown: Vec<String>,
    /// Of this alert.
    vertices: usize,
    /// Of the request.
    drawn: &'a AtomicUsize,
}

impl Resolver<'_> {
    /// Drawn shapes win over geocodes, which name the coarser regions that the shapes lie in.
    fn target(&mut self, info: &Info) -> Result<Target, AlertFault> {
        if !info.areas.iter().any(Area::is_drawn) {
            return Ok(self.coded(info));
        }
        let mut builder = AreaBuilder::default();
        for area in &info.areas {
            self.draw(area, &mut builder)?;
        }

        if info.areas.iter().any(|area| !area.is_drawn()) {
            self.remarks.repair(
                "areas without a polygon or circle were taken to lie within those that have one",
            );
        }
        Ok(Target::drawn(builder.build()))
    }

    fn draw(&mut self, area: &Area, builder: &mut AreaBuilder) -> Result<(), AlertFault> {
        let holes: Vec<_> = area.holes.iter().map(|hole| ring(hole)).collect();
        // Each polygon is checked against all of its area's holes.
        if area.polygons.len() * holes.iter().map(Vec::len).sum::<usize>()
            > 10 * limits::DRAWN_VERTICES
        {
            return Err(AlertFault::TooIntricate);
        }
        for polygon in &area.polygons {
            let before = builder.vertex_count();
            builder.polygon(&ring(polygon), &holes);
            self.count_vertices(builder.vertex_count() - before)?;
            if builder.last_crosses_itself() {
                self.remarks
                    .repair("a polygon crosses itself, and was read as all that it encloses");
            }
        }
        for circle in &area.circles {
            let before = builder.vertex_count();
            builder.circle(point(circle.centre), circle.radius_kilometres * 1000.0)?;
            self.count_vertices(builder.vertex_count() - before)?;
        }
        let is_point = |circle: &capcast_protocol::cap::Circle| circle.radius_kilometres == 0.0;
        if area.polygons.is_empty() && !area.circles.is_empty() && area.circles.iter().all(is_point)
        {
            let text = "a circle of radius 0 reaches only subscribers whose area holds its centre";
            self.remarks.add(RemarkKind::Reach, text);
        }
        Ok(())
    }

    fn count_vertices(&mut self, count: usize) -> Result<(), AlertFault> {
        self.vertices += count;
        let is_over = self.drawn.fetch_add(count, Relaxed) + count > limits::REQUEST_DRAWN_VERTICES
            || self.vertices > limits::DRAWN_VERTICES;
        if is_over { Err(AlertFault::TooIntricate) } else { Ok(()) }
    }

    fn coded(&mut self, info: &Info) -> Target {
        let geocodes = info.areas.iter().flat_map(|area| &area.geocodes);
        let resolved = self
            .gazetteer
            .resolve(self.publisher, geocodes.map(|code| (&*code.name, &*code.value)));
        self.unknown.extend(resolved.unknown);
        if !resolved.target.area().is_empty()
            && let Some(area) = info.areas.iter().find(|area| area.geocodes.is_empty())
        {
            let text = format!(
                "the area {} has no shape or geocode, and reaches nobody",
                excerpt(&area.description)
            );
            self.remarks.add(RemarkKind::Reach, text);
        }
        resolved.target
    }

    fn remark_on_codes(&mut self) {
        self.unknown.sort_unstable();
        self.unknown.dedup();
        let named: Vec<_> =
            self.unknown.iter().take(NAMED_CODES).map(|code| excerpt(code)).collect();
        let more = match self.unknown.len() - named.len() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        if !named.is_empty() {
            self.remarks
                .add(RemarkKind::Reach, format!("unknown geocodes: {}{more}", named.join(", ")));
        }
    }
}
