//! Settings for a publisher whose alerts depart from CAP in a known way. They cover what a document
//! cannot reveal by itself, such as the zone of a time that has no offset. The reader never guesses
//! these, since a wrong guess would warn the wrong place or at the wrong time.

use jiff::tz::TimeZone;

/// One publisher's known departures from CAP, which cannot be told from a document alone.
#[derive(Clone, Debug, Default)]
pub struct Dialect {
    /// The zone of times that have no offset.
    pub time_zone: Option<TimeZone>,
    pub buddhist_era: bool,
    pub longitude_first: bool,
}
