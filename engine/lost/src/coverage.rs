//! Where a provider or a peer serves, and whether a caller is there.
//!
//! A boundary may be a shape, civic addresses, or both, and so may the caller's place. The
//! gazetteer bridges the two where they differ.

use std::sync::{Arc, Mutex};

use capcast_indexer::gazetteer::{Gazetteer, Region, fold};
use capcast_indexer::{Area, AreaBuilder, Place, Point, Target};
use capcast_model::geography;
use capcast_model::geography::Civic;
use capcast_protocol::location::{CIVIC_ELEMENTS, Location, Position};
use capcast_protocol::lost::{Exception, Kind, ServerName, Shapes, Validation};
use foldhash::HashMap;
use sha2::{Digest, Sha256};

/// A boundary in one profile.
pub struct Outline {
    pub shapes: Shapes,
    /// A hash, so that it changes with the shapes and is the same on every node.
    pub key: String,
    pub vertices: usize,
}

/// With no outline at all, it is everywhere.
pub struct Coverage {
    geodetic: Option<Outline>,
    civic: Option<Outline>,
    target: Target,
    /// Whether a region, known by its place in memory, truly overlaps. That is slow to work out.
    overlaps: Mutex<HashMap<usize, bool>>,
}

pub enum Whereabouts<'a> {
    Shape(Place),
    Address(&'a Civic, Option<Arc<Region>>),
}

impl<'a> Whereabouts<'a> {
    pub fn of(location: &'a Location, gazetteer: &Gazetteer) -> Result<Self, Exception> {
        Ok(match location {
            Location::Civic(address) => {
                Self::Address(address, geography::region(address, gazetteer))
            }
            shape => Self::Shape(
                geography::shape(shape).map_err(|error| Kind::LocationInvalid.because(error))?,
            ),
        })
    }

    /// Only what was used is called valid. Nothing is known to be wrong, since no list is complete.
    pub fn validation<'c>(&self, used: impl Iterator<Item = &'c Coverage>) -> Option<Validation> {
        let Self::Address(address, region) = self else { return None };
        let located = region
            .iter()
            .flat_map(|region| region.address())
            .map(|&(at, _)| CIVIC_ELEMENTS[usize::from(at)]);
        let matched =
            used.filter_map(|coverage| coverage.agreeing(address)).flatten().map(|&(name, _)| name);
        let known: Vec<_> = located.chain(matched).collect();
        let (valid, unchecked) =
            address.iter().map(|&(name, _)| name).partition(|name| known.contains(name));
        Some(Validation { valid, invalid: Vec::new(), unchecked })
    }
}

impl Coverage {
    /// Without an `area`, the gazetteer's shapes for the addresses stand in for one.
    pub fn new(
        source: &ServerName,
        area: Option<Area>,
        addresses: Vec<Vec<(&'static str, String)>>,
        gazetteer: &Gazetteer,
    ) -> Self {
        let geodetic = area.as_ref().and_then(|area| Outline::new(source, polygons(area)));
        let area = area.unwrap_or_else(|| {
            // A region that leaves out some of an address is wider than that address.
            let exact = |address: &Vec<_>| {
                geography::region(address, gazetteer)
                    .filter(|region| region.address().len() == address.len())
            };
            let mut union = AreaBuilder::default();
            addresses.iter().filter_map(exact).for_each(|region| union.area(region.area()));
            union.build()
        });
        let civic = Outline::new(source, addresses.into_iter().map(Location::Civic).collect());
        Self { geodetic, civic, target: Target::drawn(area), overlaps: Mutex::default() }
    }

    pub fn outlines(&self) -> impl Iterator<Item = &Outline> {
        self.geodetic.iter().chain(&self.civic)
    }

    pub fn is_everywhere(&self) -> bool {
        self.outlines().next().is_none()
    }

    /// In the caller's profile.
    pub fn outline_for(&self, caller: &Whereabouts) -> Option<&Outline> {
        if let Whereabouts::Shape(_) = caller {
            self.geodetic.as_ref()
        } else {
            self.civic.as_ref()
        }
    }

    pub fn includes(&self, caller: &Whereabouts) -> bool {
        self.is_everywhere()
            || match caller {
                Whereabouts::Shape(place) => self.target.touches(place),
                Whereabouts::Address(address, _) if self.civic.is_some() => {
                    self.agreeing(address).is_some()
                }
                Whereabouts::Address(_, region) => {
                    region.as_ref().is_some_and(|region| self.overlaps(region))
                }
            }
    }

    /// The first civic boundary with all of whose elements the address agrees.
    fn agreeing(&self, address: &Civic) -> Option<&Civic> {
        let is_given = |(name, value): &(&str, String)| {
            address.iter().any(|(own, text)| own == name && fold(text) == fold(value))
        };
        self.civic.as_ref()?.shapes.iter().find_map(|boundary| match boundary {
            Location::Civic(fields) if fields.iter().all(is_given) => Some(&fields[..]),
            _ => None,
        })
    }

    fn overlaps(&self, region: &Arc<Region>) -> bool {
        self.target.touches(&Place::region(Arc::clone(region))) && {
            let mut known = self.overlaps.lock().expect("nothing panics while it holds this");
            *known
                .entry(Arc::as_ptr(region).addr())
                .or_insert_with(|| region.overlaps(self.target.area()))
        }
    }
}

impl Outline {
    fn new(source: &ServerName, shapes: Vec<Location>) -> Option<Self> {
        let hash =
            shapes.iter().fold(Sha256::new_with_prefix(source.to_string()), |hash, shape| {
                hash.chain_update(shape.to_string())
            });
        let size = |shape: &Location| match shape {
            Location::Polygon { exterior, interiors } => {
                exterior.len() + interiors.iter().map(Vec::len).sum::<usize>()
            }
            _ => 1,
        };
        let (key, vertices) = (hex::encode(&hash.finalize()[..20]), shapes.iter().map(size).sum());
        (!shapes.is_empty()).then(|| Self { shapes: shapes.into(), key, vertices })
    }
}

/// Outlines run anticlockwise (RFC 5491 §5.1), and holes the other way.
fn polygons(area: &Area) -> Vec<Location> {
    let ring = |points: &[Point], is_outline: bool| {
        let turn = |ends: &[Point]| {
            ends[0].longitude() * ends[1].latitude() - ends[1].longitude() * ends[0].latitude()
        };
        let mut ring: Vec<Position> = points.iter().copied().map(geography::position).collect();
        if (points.windows(2).map(turn).sum::<f64>() > 0.0) != is_outline {
            ring.reverse();
        }
        Some(ring).filter(|ring| ring.len() > 3)
    };
    let polygons = area.polygons().filter_map(|mut rings| {
        let exterior = ring(rings.next()?, true)?;
        Some(Location::Polygon {
            exterior,
            interiors: rings.filter_map(|hole| ring(hole, false)).collect(),
        })
    });
    polygons.collect()
}
