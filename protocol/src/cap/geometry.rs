//! Reads the coordinates in CAP's `polygon` and `circle` elements. Real alerts have open rings,
//! stray commas, altitudes and parentheses left over from WKT, and these are repaired with a
//! remark. Every position counts towards one limit on vertices for the whole alert.

use smallvec::SmallVec;

use super::reader::Reader;
use super::{CapError, Circle};
use crate::limits;
use crate::location::Position;
use crate::text::excerpt;

/// The German weather service gives a polygon's holes as geocodes of this name.
pub(super) const HOLE_GEOCODE: &str = "EXCLUDE_POLYGON";

/// The numbers that commas join, and whether a closing parenthesis is among them.
#[derive(Default)]
struct Tuple {
    numbers: SmallVec<[f64; 3]>,
    closes: bool,
}

impl Reader<'_> {
    /// One ring; or several, where parentheses left over from WKT show where each one ends.
    pub fn rings(&mut self, text: &str) -> Result<Vec<Vec<Position>>, CapError> {
        let tuples = self.tuples(text)?;
        let width = tuples.first().map_or(2, |first| first.numbers.len().clamp(2, 3));
        if width == 3 {
            self.remarks.repair("altitudes in a polygon were ignored");
        }
        let (mut rings, mut ring) = (Vec::new(), Vec::new());
        // Each closing parenthesis costs a search of the ring so far. Without a cap on those, a
        // polygon full of them would take quadratic time.
        let mut searches = limits::REMARKS * limits::REMARKS;
        for Tuple { numbers, closes } in tuples {
            if numbers.len() != width {
                let written: Vec<_> = numbers.iter().map(f64::to_string).collect();
                return Err(CapError::Polygon(excerpt(&written.join(","))));
            }
            let position = self.position(numbers[0], numbers[1])?;
            let start = match closes && searches > 0 {
                true => ring.iter().position(|&earlier| earlier == position),
                false => None,
            };
            searches -= usize::from(closes && searches > 0);
            ring.push(position);
            if let Some(start) = start.filter(|start| ring.len() - start > 3) {
                let closed = ring.split_off(start);
                rings.extend([std::mem::take(&mut ring), closed]);
            }
        }
        rings.push(ring);
        rings.retain(|ring| !ring.is_empty());
        if rings.len() > 1 {
            self.remarks.repair("a polygon was split into separate rings at its parentheses");
        }
        rings.iter_mut().for_each(|ring| self.close(ring));
        Ok(rings)
    }

    fn tuples(&mut self, text: &str) -> Result<Vec<Tuple>, CapError> {
        let (mut tuples, mut comma_before) = (Vec::<Tuple>::new(), false);
        for word in
            text.split(|c: char| c.is_whitespace() || c == ';').filter(|word| !word.is_empty())
        {
            let bare = word.trim_matches(['(', ')']);
            let joined = comma_before || bare.starts_with(',');
            comma_before = bare.ends_with(',') || (joined && bare.is_empty());
            let mut tuple = Tuple { closes: word.contains(')'), ..Tuple::default() };
            for piece in word.split(',') {
                let digits = piece.trim_matches(['(', ')']);
                if digits.len() < piece.len() {
                    self.remarks.repair("parentheses in a polygon were ignored");
                } else if digits.is_empty() {
                    self.remarks.repair("stray commas or spaces in a polygon were ignored");
                }
                if !digits.is_empty() {
                    tuple
                        .numbers
                        .push(number(digits).ok_or_else(|| CapError::Polygon(excerpt(word)))?);
                }
            }
            match tuples.last_mut() {
                Some(last) if tuple.numbers.is_empty() || (joined && last.numbers.len() == 1) => {
                    last.numbers.extend(tuple.numbers);
                    last.closes |= tuple.closes;
                }
                _ if tuple.numbers.is_empty() => {}
                _ => tuples.push(tuple),
            }
        }
        Ok(tuples)
    }

    fn close(&mut self, ring: &mut Vec<Position>) {
        if ring.first() != ring.last() {
            self.remarks.repair("an open polygon was closed");
            ring.push(ring[0]);
        }
        let second = ring.iter().find(|&position| *position != ring[0]);
        if ring.iter().all(|position| *position == ring[0] || Some(position) == second) {
            self.remarks
                .repair("a polygon with fewer than three corners was read as a line or point");
        }
    }

    pub fn circle(&mut self, text: &str) -> Result<Circle, CapError> {
        let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | '(' | ')');
        let numbers: Option<Vec<f64>> =
            text.split(is_separator).filter(|word| !word.is_empty()).take(4).map(number).collect();
        let Some(&[first, second, radius_kilometres @ (0.0..)]) = numbers.as_deref() else {
            return Err(CapError::Circle(excerpt(text)));
        };
        let commas: Vec<_> =
            text.split_whitespace().map(|word| word.matches(',').count()).collect();
        if commas != [1, 0] || text.contains(['(', ')']) {
            self.remarks.repair("a circle's punctuation was read as latitude,longitude radius");
        }
        Ok(Circle { centre: self.position(first, second)?, radius_kilometres })
    }

    fn position(&mut self, first: f64, second: f64) -> Result<Position, CapError> {
        self.vertices += 1;
        if self.vertices > limits::ALERT_VERTICES {
            return Err(CapError::TooManyVertices);
        }
        let (latitude, mut longitude) = (first, second);
        let latitude = match self.dialect.longitude_first {
            true => {
                self.remarks.repair("coordinates were read as longitude,latitude");
                std::mem::replace(&mut longitude, latitude)
            }
            false => latitude,
        };
        if latitude.abs() > 90.0 {
            return Err(CapError::Latitude(latitude));
        }
        if longitude.abs() > 360.0 {
            return Err(CapError::Longitude(longitude));
        }
        if longitude.abs() > 180.0 {
            self.remarks.repair("longitudes past 180 were wrapped around");
            longitude -= 360_f64.copysign(longitude);
        }
        Ok(Position { latitude, longitude })
    }
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}
