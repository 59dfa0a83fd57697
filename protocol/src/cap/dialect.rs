//! A publisher's known departures from CAP.

use jiff::tz::TimeZone;

/// One publisher's known departures from CAP, which cannot be told from a document alone.
#[derive(Clone, Debug, Default)]
pub struct Dialect {
    /// The zone of times that have no offset.
    pub time_zone: Option<TimeZone>,
    pub buddhist_era: bool,
    pub longitude_first: bool,
}
