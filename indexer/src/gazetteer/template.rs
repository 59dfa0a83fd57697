//! Fills in templates such as `0{STATE}{COUNTY}` from a feature's properties. Boundary files name
//! and split their properties as they please, and templates let an operator build codes and
//! addresses from them without editing the file.

use super::SourceError;
use super::geojson::Feature;

pub(super) struct Template<'a> {
    text: &'a str,
    /// Literal text, each with the property that follows it.
    pieces: Vec<(&'a str, &'a str)>,
    tail: &'a str,
}

impl<'a> Template<'a> {
    /// A template that fits no feature is a mistake, which would otherwise show only as a miss.
    pub fn new(text: &'a str, features: &[Feature]) -> Result<Self, SourceError> {
        let (mut pieces, mut tail) = (Vec::new(), text);
        while let Some((literal, opened)) = tail.split_once('{') {
            let (property, rest) =
                opened.split_once('}').ok_or(SourceError::Template(text.to_owned()))?;
            pieces.push((literal, property));
            tail = rest;
        }
        let template = Self { text, pieces, tail };
        if features.iter().any(|feature| template.fill(feature).is_some()) {
            return Ok(template);
        }
        let mut known: Vec<_> =
            features.iter().take(1).flat_map(|f| f.properties.keys().cloned()).collect();
        known.sort();
        Err(SourceError::Unused { template: template.text.to_owned(), known: known.join(", ") })
    }

    pub fn fill(&self, feature: &Feature) -> Option<String> {
        let mut filled = String::new();
        for (literal, property) in &self.pieces {
            filled.extend([literal, feature.properties.get(*property)?.text.as_str()]);
        }
        Some(filled + self.tail)
    }

    /// Whether this starts with a property that is a number, and so has lost any leading zeros.
    pub fn starts_with_number(&self, feature: &Feature) -> bool {
        let first = self.pieces.first().and_then(|(_, property)| feature.properties.get(*property));
        first.is_some_and(|property| property.is_number)
    }
}
