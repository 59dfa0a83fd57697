//! Reads the polygons and properties of a GeoJSON file (RFC 7946), which may be a collection, one
//! feature or a bare geometry. Features with no area, such as points and lines, are left out. The
//! features are built in parallel, since a country's boundaries can be large.

use std::sync::Arc;

use foldhash::HashMap;
use rayon::prelude::*;
use simd_json::BorrowedValue as Value;
use simd_json::prelude::*;

use super::SourceError;
use crate::{Area, AreaBuilder, Point};

/// Boundary files often overshoot a pole or the 180th meridian by a rounding error.
const OVERSHOOT_DEGREES: f64 = 0.001;

pub(super) struct Feature {
    pub area: Arc<Area>,
    pub properties: HashMap<String, Property>,
}

pub(super) struct Property {
    pub text: String,
    pub is_number: bool,
}

/// The features that have an area.
pub(super) fn read(text: String) -> Result<Vec<Feature>, SourceError> {
    // Parsing rewrites the bytes, and an error needs them as they were.
    let mut bytes = text.clone().into_bytes();
    let root = simd_json::to_borrowed_value(&mut bytes).map_err(|error| {
        let (before, after) = text.split_at(text.floor_char_boundary(error.index()));
        SourceError::Json {
            line: 1 + before.matches('\n').count(),
            near: after.chars().take(30).collect(),
        }
    })?;
    let values = root.get_array("features").map_or(std::slice::from_ref(&root), |all| &all[..]);
    let read = |(at, value)| {
        feature(value).map_err(|cause| SourceError::Feature { number: at + 1, cause })
    };
    let all: Vec<_> = values.par_iter().enumerate().map(read).collect();
    let mut features = all.into_iter().collect::<Result<Vec<_>, _>>()?;
    features.retain(|feature| !feature.area.is_empty());
    if features.is_empty() { Err(SourceError::NoAreas) } else { Ok(features) }
}

fn feature(value: &Value) -> Result<Feature, String> {
    let mut builder = AreaBuilder::default();
    geometry(value.get("geometry").unwrap_or(value), &mut builder)?;
    // A property named id comes later, and so wins over the feature's own.
    let id = value.get("id").map(|id| ("id", id));
    let named =
        value.get_object("properties").into_iter().flatten().map(|(name, value)| (&**name, value));
    let properties = (id.into_iter().chain(named))
        .filter_map(|(name, value)| Some((name.to_owned(), property(value)?)))
        .collect();
    Ok(Feature { area: Arc::new(builder.build()), properties })
}

fn property(value: &Value) -> Option<Property> {
    let text = match value.as_str() {
        Some(text) => text.trim().to_owned(),
        None => (value.as_i64().map(|whole| whole.to_string()))
            .or(value.cast_f64().map(|n| n.to_string()))?,
    };
    (!text.is_empty()).then_some(Property { text, is_number: !value.is_str() })
}

fn geometry(value: &Value, builder: &mut AreaBuilder) -> Result<(), String> {
    match value.get_str("type") {
        Some("Polygon") => polygon(value.get("coordinates"), builder),
        Some("MultiPolygon") => list(value.get("coordinates"))?
            .iter()
            .try_for_each(|rings| polygon(Some(rings), builder)),
        Some("GeometryCollection") => {
            list(value.get("geometries"))?.iter().try_for_each(|member| geometry(member, builder))
        }
        _ => Ok(()),
    }
}

fn polygon(rings: Option<&Value>, builder: &mut AreaBuilder) -> Result<(), String> {
    let ring = |ring| list(Some(ring))?.iter().map(position).collect::<Result<Vec<_>, _>>();
    if let Some((outline, holes)) =
        list(rings)?.iter().map(ring).collect::<Result<Vec<_>, _>>()?.split_first()
    {
        builder.polygon(outline, holes);
    }
    Ok(())
}

fn position(value: &Value) -> Result<Point, String> {
    let number = |at: usize| {
        value.get_idx(at).and_then(Value::cast_f64).ok_or("a position is not two numbers")
    };
    let (longitude, latitude) = (number(0)?, number(1)?);
    if latitude.abs() > 90.0 + OVERSHOOT_DEGREES || longitude.abs() > 360.0 {
        return Err(format!(
            "[{longitude}, {latitude}] is not longitude and latitude in degrees; convert the file to WGS 84"
        ));
    }
    let longitude = match longitude.abs() > 180.0 + OVERSHOOT_DEGREES {
        true => longitude - 360_f64.copysign(longitude),
        false => longitude.clamp(-180.0, 180.0),
    };
    Ok(Point::new(latitude.clamp(-90.0, 90.0), longitude))
}

fn list<'v, 'a>(value: Option<&'v Value<'a>>) -> Result<&'v [Value<'a>], String> {
    value
        .and_then(Value::as_array)
        .map(|items| &items[..])
        .ok_or("the coordinates are malformed".into())
}
