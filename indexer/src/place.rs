//! The two sides of a match: a [`Place`] is where a subscriber is, and a [`Target`] is the area
//! that an alert is for. They match if they touch anywhere. The exception is a civic address
//! against an alert made of geocodes, where the two must really overlap, or warning one county
//! would also warn all its neighbours.

use std::fmt;
use std::sync::Arc;

use foldhash::HashSet;

use crate::region::{Region, RegionId};
use crate::shape::{
    Area, AreaBuilder, Cover, Disc, NearEdges, Point, Rect, TOUCH_DEGREES, TooLarge,
};

/// Somewhere that a subscriber wants to hear about.
#[derive(Clone)]
pub struct Place(pub(crate) Form);

#[derive(Clone)]
pub(crate) enum Form {
    Everywhere,
    Point(Point),
    Disc(Disc),
    Area(Arc<Area>),
    Region(Arc<Region>),
}

impl Place {
    pub const EVERYWHERE: Self = Self(Form::Everywhere);

    pub fn point(point: Point) -> Self {
        Self(Form::Point(point))
    }

    pub fn circle(centre: Point, radius: f64) -> Result<Self, TooLarge> {
        if radius <= Disc::LARGEST_METRES {
            return Ok(Self(Form::Disc(Disc { centre, radius: radius as f32 })));
        }
        let mut builder = AreaBuilder::default();
        builder.circle(centre, radius)?;
        Ok(Self::area(builder.build()))
    }

    pub fn area(area: Area) -> Self {
        Self(Form::Area(Arc::new(area)))
    }

    pub fn region(region: Arc<Region>) -> Self {
        Self(Form::Region(region))
    }

    /// The bounds of every target that touches it overlap these.
    pub fn bounds(&self) -> Rect {
        match &self.0 {
            Form::Everywhere => Rect::EVERYWHERE,
            Form::Point(point) => point.surroundings(),
            Form::Disc(disc) => disc.bounds(),
            Form::Area(area) => area.bounds().grown(TOUCH_DEGREES),
            Form::Region(region) => region.area().bounds().grown(TOUCH_DEGREES),
        }
    }

    /// The vertices that this place keeps for itself alone.
    pub fn vertex_count(&self) -> usize {
        if let Form::Area(area) = &self.0 { area.vertex_count() } else { 0 }
    }
}

/// Where somebody is must not reach a log by accident.
impl fmt::Debug for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Place(..)")
    }
}

/// An area that an alert is for. An empty one touches only [`Place::EVERYWHERE`].
#[derive(Debug, Default)]
pub struct Target {
    area: Area,
    /// For an area made of gazetteer regions: those that are in it, and do not merely border it.
    regions: Option<HashSet<RegionId>>,
    /// A jurisdiction, which a place must touch as well.
    within: Option<Arc<Area>>,
}

impl Target {
    pub fn drawn(area: Area) -> Self {
        area.prepare_for_points();
        Self { area, regions: None, within: None }
    }

    pub(crate) fn coded(area: Area, regions: HashSet<RegionId>) -> Self {
        Self { regions: Some(regions), ..Self::drawn(area) }
    }

    pub fn within(self, jurisdiction: Option<Arc<Area>>) -> Self {
        jurisdiction.iter().for_each(|area| area.prepare_for_points());
        Self { within: jurisdiction, ..self }
    }

    pub fn area(&self) -> &Area {
        &self.area
    }

    /// Whether it stays within `limit`, by its own area or by its jurisdiction.
    pub fn lies_within(&self, limit: &Area) -> bool {
        self.within.as_deref().is_some_and(|within| limit.contains(within))
            || limit.contains(&self.area)
    }

    /// Whether it touches every place that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        self.area.contains(&other.area)
            && self.within.as_deref().is_none_or(|within| other.lies_within(within))
    }

    pub fn touches(&self, place: &Place) -> bool {
        let is_in = |area: &Area| match &place.0 {
            Form::Everywhere => true,
            Form::Point(point) => area.covers(*point),
            Form::Disc(disc) => disc.touches(area),
            Form::Area(own) => own.touches(area),
            Form::Region(region) => region.area().touches(area),
        };
        let is_in_area = match (&place.0, &self.regions) {
            (Form::Region(region), Some(regions)) if !region.is_orphan() => {
                regions.contains(&region.id())
            }
            _ => is_in(&self.area),
        };
        is_in_area && self.within.as_deref().is_none_or(is_in)
    }

    /// The same for a point.
    #[inline(always)]
    pub(crate) fn covers(&self, point: Point) -> bool {
        self.area.covers(point) && self.within.as_ref().is_none_or(|area| area.covers(point))
    }

    /// The same for many circles of at most this radius with their centres in `square`, if there is
    /// a quicker way for them.
    pub(crate) fn circle_test(
        &self,
        square: &Rect,
        radius: f32,
    ) -> Option<impl Fn(Disc) -> bool + use<'_>> {
        let area = NearEdges::new(&self.area, square, radius)?;
        let within = match &self.within {
            Some(within) => Some(NearEdges::new(within, square, radius)?),
            None => None,
        };
        Some(move |disc| area.touches(disc) && within.as_ref().is_none_or(|it| it.touches(disc)))
    }

    /// How many of the places with their anchors in `square`, and all of them in `bounds`, it
    /// touches.
    pub(crate) fn cover(&self, square: &Rect, bounds: &Rect) -> Cover {
        let cover = |area: &Area| match area.cover(bounds) {
            // They may reach into the area from outside it.
            Cover::Some => area.cover(square).max(Cover::Some),
            cover => cover,
        };
        cover(&self.area).min(self.within.as_deref().map_or(Cover::All, cover))
    }
}
