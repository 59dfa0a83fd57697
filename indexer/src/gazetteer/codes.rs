//! Finds the areas that an alert's geocodes stand for. A `valueName` can mean different things to
//! different publishers, so each may have its own table of codes. A value that is not known as a
//! whole is tried as a list of codes, and SAME codes for a state or the nation expand to all the
//! codes within.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::geojson::Feature;
use super::{Source, SourceError, Template, fold};
use crate::Area;

/// Names for the United States' six-digit codes, in which 0SS000 is a state and 000000 the nation.
const SAME_NAMES: [&str; 2] = ["same", "fips6"];
const SAME_DIGITS: usize = 6;

/// Schemes by folded `valueName`.
#[derive(Debug, Default)]
pub(super) struct Codes(HashMap<String, Vec<Scheme>>);

/// What one `valueName` means for some publishers, or for all the others.
#[derive(Debug, Default)]
struct Scheme {
    publishers: Vec<String>,
    by_text: BTreeMap<String, Vec<Arc<Area>>>,
    /// Codes that the file gave as numbers, which match with any leading zeros.
    by_number: BTreeMap<u64, Vec<Arc<Area>>>,
}

impl Codes {
    pub fn add(&mut self, source: &Source, features: &[Feature]) -> Result<(), SourceError> {
        for (name, value) in &source.geocodes {
            let (name, value) = (Template::new(name, features)?, Template::new(value, features)?);
            for feature in features {
                let Some((name, code)) = name.fill(feature).zip(value.fill(feature)) else {
                    continue;
                };
                let scheme = self.scheme(&name, &source.publishers);
                let areas = match code.parse().ok().filter(|_| value.starts_with_number(feature)) {
                    Some(number) => scheme.by_number.entry(number).or_default(),
                    None => scheme.by_text.entry(fold(&code)).or_default(),
                };
                areas.push(Arc::clone(&feature.area));
            }
        }
        Ok(())
    }

    fn scheme(&mut self, name: &str, publishers: &[String]) -> &mut Scheme {
        let schemes = self.0.entry(fold(name)).or_default();
        let at = schemes.iter().position(|scheme| scheme.publishers == publishers).unwrap_or_else(
            || {
                schemes.push(Scheme { publishers: publishers.to_vec(), ..Scheme::default() });
                schemes.len() - 1
            },
        );
        &mut schemes[at]
    }

    pub fn len(&self) -> usize {
        self.0.values().flatten().map(|scheme| scheme.by_text.len() + scheme.by_number.len()).sum()
    }

    /// Adds the areas of the codes in `value` to `found`, and returns the codes that are unknown.
    pub fn find<'s, 'v>(
        &'s self,
        publisher: &str,
        name: &str,
        value: &'v str,
        found: &mut Vec<&'s Arc<Area>>,
    ) -> Vec<&'v str> {
        let name = fold(name);
        let schemes = self.0.get(&name).map_or(&[][..], Vec::as_slice);
        let is_own = |scheme: &Scheme| scheme.publishers.iter().any(|listed| listed == publisher);
        // A publisher's own meaning hides the general one, even for codes that it lacks.
        let has_own = schemes.iter().any(is_own);
        let applies =
            |scheme: &&Scheme| if has_own { is_own(scheme) } else { scheme.publishers.is_empty() };
        let mut is_known = |code: &str| {
            let before = found.len();
            for scheme in schemes.iter().filter(applies) {
                scheme.find(&fold(code), SAME_NAMES.contains(&name.as_str()), found);
            }
            found.len() > before
        };
        if is_known(value) {
            return Vec::new();
        }
        several_codes(value).filter(|code| !is_known(code)).collect()
    }
}

/// Spaces part only codes with digits in them: an unknown "North Holland" must not warn "Holland".
fn several_codes(value: &str) -> impl Iterator<Item = &str> {
    value.split([',', ';']).map(str::trim).filter(|item| !item.is_empty()).flat_map(|item| {
        let are_codes =
            item.split_whitespace().all(|word| word.contains(|c: char| c.is_ascii_digit()));
        item.split(move |c: char| are_codes && c.is_whitespace()).filter(|code| !code.is_empty())
    })
}

impl Scheme {
    fn find<'s>(&'s self, code: &str, is_same: bool, found: &mut Vec<&'s Arc<Area>>) {
        let number = code.parse::<u64>().ok();
        let exact = self.by_text.get(code).or_else(|| self.by_number.get(&number?));
        found.extend(exact.into_iter().flatten());
        let whole_state = number
            .filter(|n| is_same && code.len() == SAME_DIGITS && n % 1000 == 0 && *n < 100_000);
        if let (None, Some(first)) = (exact, whole_state) {
            let last = if first == 0 { 99_999 } else { first + 999 };
            let texts = self.by_text.range(format!("{first:06}")..=format!("{last:06}"));
            found.extend(
                texts.filter(|(code, _)| code.len() == SAME_DIGITS).flat_map(|(_, areas)| areas),
            );
            found.extend(self.by_number.range(first..=last).flat_map(|(_, areas)| areas));
        }
    }
}
