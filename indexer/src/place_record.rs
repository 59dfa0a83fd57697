//! Converts a place to and from the form in which it is stored. A civic address is stored as its
//! text and not its shape, so it is looked up again in whichever gazetteer is loaded when it is
//! restored.

use serde::{Deserialize, Serialize};

use crate::gazetteer::Gazetteer;
use crate::place::{Form, Place};
use crate::region::CivicElement;
use crate::shape::{AreaBuilder, Disc, Point};

/// A place as it is stored. Points are longitude and latitude. Variants may only be added, at the
/// end.
#[derive(Serialize, Deserialize)]
pub enum PlaceRecord {
    Everywhere,
    Point([f64; 2]),
    Disc([f64; 2], f32),
    /// Each polygon's closed rings, already laid flat.
    Area(Vec<Vec<Vec<[f64; 2]>>>),
    Region(Vec<(CivicElement, String)>),
}

impl Place {
    pub fn record(&self) -> PlaceRecord {
        let pair = |point: &Point| [point.x, point.y];
        match &self.0 {
            Form::Everywhere => PlaceRecord::Everywhere,
            Form::Point(point) => PlaceRecord::Point(pair(point)),
            Form::Disc(disc) => PlaceRecord::Disc(pair(&disc.centre), disc.radius),
            Form::Area(area) => PlaceRecord::Area(
                area.parts()
                    .map(|part| {
                        part.vertex_lists().map(|ring| ring.iter().map(pair).collect()).collect()
                    })
                    .collect(),
            ),
            Form::Region(region) => PlaceRecord::Region(region.address().to_vec()),
        }
    }

    /// `None` for an address that the gazetteer no longer knows.
    pub fn from_record(record: PlaceRecord, gazetteer: &Gazetteer) -> Option<Self> {
        let point = |[x, y]: [f64; 2]| Point { x, y };
        Some(match record {
            PlaceRecord::Everywhere => Self::EVERYWHERE,
            PlaceRecord::Point(pair) => Self::point(point(pair)),
            PlaceRecord::Disc(centre, radius) => {
                Self(Form::Disc(Disc { centre: point(centre), radius }))
            }
            PlaceRecord::Area(polygons) => {
                let mut builder = AreaBuilder::default();
                for rings in polygons {
                    builder.flat_polygon(
                        rings.into_iter().map(|ring| ring.into_iter().map(point).collect()),
                    );
                }
                Self::area(builder.build())
            }
            PlaceRecord::Region(address) => {
                let address: Vec<_> =
                    address.iter().map(|(element, value)| (*element, &**value)).collect();
                Self::region(gazetteer.locate(&address)?)
            }
        })
    }
}
