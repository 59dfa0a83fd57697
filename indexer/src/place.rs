//! The two sides of a match: where a subscriber is, and whom an alert is for.

use std::fmt;
use std::sync::Arc;

use foldhash::HashSet;

use crate::gazetteer::{Region, RegionId};
use crate::shape::{Area, AreaBuilder, Disc, Point, TooLarge};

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
}

impl Target {
    pub fn drawn(area: Area) -> Self {
        Self { area, regions: None }
    }

    pub(crate) fn coded(area: Area, regions: HashSet<RegionId>) -> Self {
        Self { area, regions: Some(regions) }
    }

    pub fn area(&self) -> &Area {
        &self.area
    }

    pub fn touches(&self, place: &Place) -> bool {
        match &place.0 {
            Form::Everywhere => true,
            Form::Point(point) => self.area.covers(*point),
            Form::Disc(disc) => disc.touches(&self.area),
            Form::Area(area) => area.touches(&self.area),
            Form::Region(region) => self.touches_region(region),
        }
    }

    pub(crate) fn touches_region(&self, region: &Region) -> bool {
        match &self.regions {
            Some(regions) => regions.contains(&region.id()),
            None => region.area().touches(&self.area),
        }
    }
}
