//! Sets of warning services, by which subscribers choose the kinds of alert that they want. The
//! services are the children of `urn:service:warning`, one for each of CAP's twelve categories. A
//! set is a bit mask, so it is cheap to store for each subscriber and to test against an alert.

use std::str::FromStr;

use crate::text::excerpt;
use crate::vocabulary::Category;

/// A set of warning services.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Services(u16);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0} is not urn:service:warning or one of its sub-services geo, met, safety, security, \
     rescue, fire, health, env, transport, infra, cbrne and other"
)]
pub struct UnknownService(String);

impl Services {
    pub const ALL: Self = Self((1 << Category::ALL.len()) - 1);

    /// By its URN, or by its last label alone.
    pub fn named(name: &str) -> Result<Self, UnknownService> {
        format!("warning.{name}").parse().or_else(|_| name.parse())
    }

    /// One bit for each category.
    pub fn bits(self) -> u16 {
        self.0
    }

    pub fn from_bits(bits: u16) -> Self {
        Self(bits & Self::ALL.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, category: Category) -> bool {
        self.0 & Self::from(category).0 != 0
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn categories(self) -> impl Iterator<Item = Category> {
        Category::ALL.iter().copied().filter(move |&category| self.0 & Self::from(category).0 != 0)
    }

    pub fn urns(self) -> impl Iterator<Item = String> {
        self.categories().map(|c| format!("urn:service:warning.{}", c.as_str().to_lowercase()))
    }
}

impl From<Category> for Services {
    fn from(category: Category) -> Self {
        Self(1 << category as u16)
    }
}

impl FromIterator<Services> for Services {
    fn from_iter<I: IntoIterator<Item = Services>>(sets: I) -> Self {
        sets.into_iter().fold(Self::default(), Self::union)
    }
}

impl FromStr for Services {
    type Err = UnknownService;

    /// Reads one URN. One draft writes `warning:met` for `warning.met`, so both are taken.
    fn from_str(urn: &str) -> Result<Self, UnknownService> {
        let lower = urn.to_ascii_lowercase();
        let known = match lower.strip_prefix("urn:service:").unwrap_or(&lower) {
            "warning" => Some(Self::ALL),
            service => (service.strip_prefix("warning."))
                .or_else(|| service.strip_prefix("warning:"))
                .and_then(Category::parse)
                .map(Self::from),
        };
        known.ok_or_else(|| UnknownService(excerpt(urn)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_service_is_read() {
        for urn in ["urn:service:warning.met", "URN:Service:Warning:MET", "warning:met"] {
            assert_eq!(urn.parse(), Ok(Services::from(Category::Met)));
        }
        assert_eq!("urn:service:warning".parse(), Ok(Services::ALL));
        assert_eq!(Services::ALL.urns().count(), 12);
        let read: Services =
            Services::ALL.urns().map(|urn| urn.parse::<Services>().unwrap()).collect();
        assert_eq!(read, Services::ALL);
    }

    #[test]
    fn other_services_are_refused() {
        for urn in ["urn:service:sos", "urn:service:warning.weather", "urn:service:warning.", ""] {
            assert!(urn.parse::<Services>().is_err(), "{urn}");
        }
    }
}
