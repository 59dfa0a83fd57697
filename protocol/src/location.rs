//! Reads and writes places in the XML that filters, LoST and PIDF-LO share. A place is one of the
//! five two-dimensional shapes of RFC 5491, or a civic address of RFC 5139. Coordinates must be on
//! WGS 84, and lengths and angles must state their unit. Testing one shape against another is left
//! to the indexer.

use std::fmt;

use roxmltree::Node;

use crate::text::{collapse, excerpt};
use crate::xml::{self, Escaped};

pub(crate) const GML: &str = "http://www.opengis.net/gml";
pub(crate) const SHAPES: &str = "http://www.opengis.net/pidflo/1.0";
pub(crate) const CIVIC: &str = "urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr";

/// The elements of a civic address, from the widest to the narrowest.
pub const CIVIC_ELEMENTS: [&str; 31] = [
    "country", "A1", "A2", "A3", "A4", "A5", "A6", "PRM", "PRD", "RD", "STS", "POD", "POM",
    "RDSEC", "RDBR", "RDSUBBR", "HNO", "HNS", "LMK", "LOC", "FLR", "NAM", "PC", "BLD", "UNIT",
    "ROOM", "SEAT", "PLC", "PCN", "POBOX", "ADDCODE",
];

/// Degrees on WGS 84.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
}

/// Lengths are metres. Angles are degrees, clockwise from true north.
#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    Point(Position),
    Circle {
        centre: Position,
        radius: f64,
    },
    Ellipse {
        centre: Position,
        semi_major: f64,
        semi_minor: f64,
        orientation: f64,
    },
    ArcBand {
        centre: Position,
        inner_radius: f64,
        outer_radius: f64,
        start: f64,
        opening: f64,
    },
    Polygon {
        exterior: Vec<Position>,
        interiors: Vec<Vec<Position>>,
    },
    /// Pairs of an element in [`CIVIC_ELEMENTS`] and its value.
    Civic(Vec<(&'static str, String)>),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum LocationError {
    #[error(
        "{0} is not a Point, Circle, Ellipse, ArcBand, Polygon or civicAddress in its namespace"
    )]
    UnknownShape(String),
    #[error("the srsName {0} is not WGS 84 (urn:ogc:def:crs:EPSG::4326)")]
    ReferenceSystem(String),
    #[error("a shape lacks its {0} element")]
    Missing(&'static str),
    #[error("{0} is not a finite number")]
    Number(String),
    #[error("a position needs {0} numbers")]
    Dimensions(usize),
    #[error("the latitude {0} is beyond 90 degrees; latitude comes first")]
    Latitude(f64),
    #[error("the longitude {0} is beyond 180 degrees")]
    Longitude(f64),
    #[error("{0} has the unknown unit {1}")]
    Unit(&'static str, String),
    #[error("{0} is negative")]
    Negative(&'static str),
    #[error("innerRadius exceeds outerRadius")]
    InvertedBand,
    #[error("a polygon needs at least three corners")]
    ShortRing,
    #[error("the civicAddress is empty")]
    EmptyAddress,
}

type Result<T> = std::result::Result<T, LocationError>;

impl Position {
    pub fn new(latitude: f64, longitude: f64) -> Result<Self> {
        if !(-90.0..=90.0).contains(&latitude) {
            Err(LocationError::Latitude(latitude))
        } else if !(-180.0..=180.0).contains(&longitude) {
            Err(LocationError::Longitude(longitude))
        } else {
            Ok(Self { latitude, longitude })
        }
    }
}

impl Location {
    pub(crate) fn read(node: Node) -> Result<Self> {
        let shape = || Shape::new(node);
        match (xml::namespace(node), xml::name(node)) {
            (GML, "Point") => Ok(Self::Point(shape()?.centre()?)),
            (GML, "Polygon") => shape()?.polygon(),
            (SHAPES, "Circle") => shape()?.circle(),
            (SHAPES, "Ellipse") => shape()?.ellipse(),
            (SHAPES, "ArcBand") => shape()?.arc_band(),
            (CIVIC, "civicAddress") => civic_address(node),
            (_, other) => Err(LocationError::UnknownShape(excerpt(other))),
        }
    }

    /// The same, and the ground under RFC 5491's three solids.
    pub(crate) fn read_flattened(node: Node) -> Result<Self> {
        let shape = || Shape::new(node);
        match (xml::namespace(node), xml::name(node)) {
            (SHAPES, "Sphere") => shape()?.circle(),
            (SHAPES, "Ellipsoid") => shape()?.ellipse(),
            (SHAPES, "Prism") => {
                Shape { node: child(child(node, "base")?, "Polygon")?, ..shape()? }.polygon()
            }
            _ => Self::read(node),
        }
    }

    /// Where a map would put a pin.
    pub fn pin(&self) -> Option<Position> {
        match self {
            Self::Point(centre)
            | Self::Circle { centre, .. }
            | Self::Ellipse { centre, .. }
            | Self::ArcBand { centre, .. } => Some(*centre),
            Self::Polygon { exterior, .. } => exterior.first().copied(),
            Self::Civic(_) => None,
        }
    }
}

fn civic_address(node: Node) -> Result<Location> {
    let fields: Vec<_> = (CIVIC_ELEMENTS.into_iter())
        .filter_map(|name| Some((name, collapse(&xml::text(child(node, name).ok()?)))))
        .filter(|(_, value)| !value.is_empty())
        .collect();
    if fields.is_empty() { Err(LocationError::EmptyAddress) } else { Ok(Location::Civic(fields)) }
}

struct Shape<'a, 'i> {
    node: Node<'a, 'i>,
    /// Numbers per position. An altitude is passed over.
    dimensions: usize,
}

impl<'a, 'i> Shape<'a, 'i> {
    fn new(node: Node<'a, 'i>) -> Result<Self> {
        let dimensions = match node.attribute("srsName").map(|name| (epsg_code(name), name)) {
            None | Some(("4326", _)) => 2,
            Some(("4979", _)) => 3,
            Some((_, name)) => return Err(LocationError::ReferenceSystem(excerpt(name))),
        };
        Ok(Self { node, dimensions })
    }

    fn circle(&self) -> Result<Location> {
        Ok(Location::Circle { centre: self.centre()?, radius: self.length("radius")? })
    }

    fn ellipse(&self) -> Result<Location> {
        Ok(Location::Ellipse {
            centre: self.centre()?,
            semi_major: self.length("semiMajorAxis")?,
            semi_minor: self.length("semiMinorAxis")?,
            orientation: self.angle("orientation")?,
        })
    }

    fn arc_band(&self) -> Result<Location> {
        let (inner_radius, outer_radius) =
            (self.length("innerRadius")?, self.length("outerRadius")?);
        let (start, opening) = (self.angle("startAngle")?, self.angle("openingAngle")?);
        if inner_radius > outer_radius {
            return Err(LocationError::InvertedBand);
        }
        if opening < 0.0 {
            return Err(LocationError::Negative("openingAngle"));
        }
        Ok(Location::ArcBand { centre: self.centre()?, inner_radius, outer_radius, start, opening })
    }

    fn polygon(&self) -> Result<Location> {
        let interiors = xml::elements(self.node).filter(|&node| xml::name(node) == "interior");
        Ok(Location::Polygon {
            exterior: self.ring(child(self.node, "exterior")?)?,
            interiors: interiors.map(|node| self.ring(node)).collect::<Result<_>>()?,
        })
    }

    fn ring(&self, boundary: Node) -> Result<Vec<Position>> {
        let mut ring = Vec::new();
        for node in xml::elements(child(boundary, "LinearRing")?) {
            match xml::name(node) {
                "pos" => ring.push(self.position(node)?),
                "posList" => ring.extend(self.positions(node)?),
                _ => return Err(LocationError::Missing("pos or posList")),
            }
        }
        let corners = ring.len() - usize::from(ring.len() > 1 && ring.first() == ring.last());
        if corners < 3 { Err(LocationError::ShortRing) } else { Ok(ring) }
    }

    fn centre(&self) -> Result<Position> {
        self.position(child(self.node, "pos")?)
    }

    fn position(&self, node: Node) -> Result<Position> {
        match self.positions(node)?[..] {
            [position] => Ok(position),
            _ => Err(LocationError::Dimensions(self.dimensions)),
        }
    }

    fn positions(&self, node: Node) -> Result<Vec<Position>> {
        let numbers: Vec<_> =
            xml::text(node).split_whitespace().map(number).collect::<Result<_>>()?;
        if !numbers.len().is_multiple_of(self.dimensions) {
            return Err(LocationError::Dimensions(self.dimensions));
        }
        numbers.chunks(self.dimensions).map(|tuple| Position::new(tuple[0], tuple[1])).collect()
    }

    fn length(&self, name: &'static str) -> Result<f64> {
        let metres = self.measure(name, &[("9001", 1.0)])?;
        if metres < 0.0 { Err(LocationError::Negative(name)) } else { Ok(metres) }
    }

    fn angle(&self, name: &'static str) -> Result<f64> {
        self.measure(name, &[("9102", 1.0), ("9101", 1_f64.to_degrees())])
    }

    /// `units` pairs EPSG codes with factors. A missing unit is refused, not guessed.
    fn measure(&self, name: &'static str, units: &[(&str, f64)]) -> Result<f64> {
        let node = child(self.node, name)?;
        let unit = node.attribute("uom").unwrap_or_default();
        let known = units.iter().find(|(code, _)| *code == epsg_code(unit));
        let (_, factor) = known.ok_or_else(|| LocationError::Unit(name, excerpt(unit)))?;
        Ok(number(&xml::text(node))? * factor)
    }
}

fn child<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> Result<Node<'a, 'i>> {
    xml::elements(node).find(|&child| xml::name(child) == name).ok_or(LocationError::Missing(name))
}

/// The RFCs' own examples vary in their colons and version numbers.
fn epsg_code(urn: &str) -> &str {
    urn.trim().rsplit(':').next().filter(|_| urn.contains("EPSG")).unwrap_or_default()
}

fn number(text: &str) -> Result<f64> {
    let plausible = text.parse().ok().filter(|number: &f64| number.abs() < 1e100);
    plausible.ok_or_else(|| LocationError::Number(excerpt(text)))
}

/// As XML, given the prefixes `gml`, `gs` and `ca`.
impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const METRES: &str = "9001";
        const DEGREES: &str = "9102";
        let (name, centre, measures): (_, _, &[_]) = match *self {
            Self::Point(centre) => ("gml:Point", centre, &[]),
            Self::Circle { centre, radius } => ("gs:Circle", centre, &[("radius", METRES, radius)]),
            Self::Ellipse { centre, semi_major, semi_minor, orientation } => (
                "gs:Ellipse",
                centre,
                &[
                    ("semiMajorAxis", METRES, semi_major),
                    ("semiMinorAxis", METRES, semi_minor),
                    ("orientation", DEGREES, orientation),
                ],
            ),
            Self::ArcBand { centre, inner_radius, outer_radius, start, opening } => (
                "gs:ArcBand",
                centre,
                &[
                    ("innerRadius", METRES, inner_radius),
                    ("outerRadius", METRES, outer_radius),
                    ("startAngle", DEGREES, start),
                    ("openingAngle", DEGREES, opening),
                ],
            ),
            Self::Polygon { ref exterior, ref interiors } => {
                write!(out, "<gml:Polygon {WGS84}>")?;
                write_ring(out, "exterior", exterior)?;
                interiors.iter().try_for_each(|ring| write_ring(out, "interior", ring))?;
                return out.write_str("</gml:Polygon>");
            }
            Self::Civic(ref fields) => {
                out.write_str("<ca:civicAddress>")?;
                for (name, value) in fields {
                    write!(out, "<ca:{name}>{}</ca:{name}>", Escaped(value))?;
                }
                return out.write_str("</ca:civicAddress>");
            }
        };
        write!(out, "<{name} {WGS84}><gml:pos>{} {}</gml:pos>", centre.latitude, centre.longitude)?;
        for (measure, unit, value) in measures {
            write!(
                out,
                r#"<gs:{measure} uom="urn:ogc:def:uom:EPSG::{unit}">{value}</gs:{measure}>"#
            )?;
        }
        write!(out, "</{name}>")
    }
}

const WGS84: &str = r#"srsName="urn:ogc:def:crs:EPSG::4326""#;

fn write_ring(out: &mut fmt::Formatter<'_>, side: &str, ring: &[Position]) -> fmt::Result {
    write!(out, "<gml:{side}><gml:LinearRing><gml:posList>")?;
    let closing = ring.first().filter(|&first| Some(first) != ring.last());
    for position in ring.iter().chain(closing) {
        write!(out, "{} {} ", position.latitude, position.longitude)?;
    }
    write!(out, "</gml:posList></gml:LinearRing></gml:{side}>")
}
