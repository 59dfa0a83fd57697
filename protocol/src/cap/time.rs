//! Reads and writes CAP's dates and times. Harmless variations, such as `Z` or fractions of a
//! second, are accepted with a remark. A time with no offset, or with a year in the Buddhist era,
//! is refused unless the publisher's dialect says how to read it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::{CapError, Dialect, Remarks};
use crate::text::excerpt;

/// 1957 to 2157 in the Buddhist era. Placeholders for "never", such as 2999, lie outside.
const BUDDHIST_YEARS: RangeInclusive<i16> = 2500..=2700;
const BUDDHIST_ERA_LEAD: i16 = 543;

/// An instant, to the second, and the offset that it was written with. Only the instant is
/// compared.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    instant: Timestamp,
    offset: Offset,
}

impl Time {
    pub fn instant(self) -> Timestamp {
        self.instant
    }

    pub(super) fn read(
        element: &'static str,
        text: &str,
        dialect: &Dialect,
        remarks: &mut Remarks,
    ) -> Result<Self, CapError> {
        let value = || excerpt(text);
        let malformed = || CapError::Time { element, value: value() };
        let TimeFields { mut year, rest, fraction, zone } =
            TimeFields::split(text).ok_or_else(malformed)?;
        if BUDDHIST_YEARS.contains(&year) {
            if !dialect.buddhist_era {
                return Err(CapError::BuddhistYear { element, value: value() });
            }
            year -= BUDDHIST_ERA_LEAD;
            remarks.repair("years were read in the Buddhist era");
        }
        if fraction {
            remarks.repair("fractions of a second were ignored");
        }
        let local = local_time(year, rest).ok_or_else(malformed)?;
        let offset = match (zone, &dialect.time_zone) {
            ("", None) => return Err(CapError::NoOffset { element, value: value() }),
            ("", Some(time_zone)) => {
                remarks.repair("times without an offset were read in the publisher's time_zone");
                let instant = time_zone.to_ambiguous_timestamp(local).unambiguous();
                time_zone.to_offset(
                    instant.map_err(|_| CapError::ClockChange { element, value: value() })?,
                )
            }
            ("Z" | "z", _) => {
                remarks.repair("Z in a time was read as -00:00");
                Offset::UTC
            }
            _ => {
                if zone.len() != "+00:00".len() {
                    remarks.repair("a UTC offset lacks its colon or minutes");
                }
                numeric_offset(zone).ok_or_else(malformed)?
            }
        };
        // Years near 9999 stand for "never", and may lie past the last instant.
        Ok(Self { instant: offset.to_timestamp(local).unwrap_or(Timestamp::MAX), offset })
    }
}

impl std::str::FromStr for Time {
    type Err = CapError;

    fn from_str(text: &str) -> Result<Self, CapError> {
        Self::read("sent", text, &Dialect::default(), &mut Remarks::default())
    }
}

/// A time cut into its pieces.
struct TimeFields<'a> {
    year: i16,
    /// Month, day, hour, minute and second.
    rest: [i8; 5],
    fraction: bool,
    zone: &'a str,
}

impl<'a> TimeFields<'a> {
    fn split(text: &'a str) -> Option<Self> {
        let (fixed, tail) = text.split_at_checked("2030-01-31T14:00:00".len())?;
        let shaped = fixed.bytes().zip(*b"0000-00-00T00:00:00").all(|(byte, form)| match form {
            b'0' => byte.is_ascii_digit(),
            b'T' => matches!(byte, b'T' | b't' | b' '),
            _ => byte == form,
        });
        if !shaped {
            return None;
        }
        let digits = tail.strip_prefix('.');
        Some(Self {
            year: fixed[..4].parse().ok()?,
            rest: [5, 8, 11, 14, 17].map(|at| fixed[at..at + 2].parse().unwrap_or_default()),
            fraction: digits.is_some(),
            zone: digits
                .map_or(tail, |d| d.trim_start_matches(|c: char| c.is_ascii_digit()))
                .trim(),
        })
    }
}

fn local_time(year: i16, [month, day, hour, minute, second]: [i8; 5]) -> Option<DateTime> {
    match (hour, minute, second) {
        // XML Schema's way to write the end of a day.
        (24, 0, 0) => DateTime::new(year, month, day, 0, 0, 0, 0).ok()?.tomorrow().ok(),
        (_, _, 60) => DateTime::new(year, month, day, hour, minute, 59, 0).ok(),
        _ => DateTime::new(year, month, day, hour, minute, second, 0).ok(),
    }
}

fn numeric_offset(zone: &str) -> Option<Offset> {
    let pair = |high: u8, low: u8| {
        Some((char::from(high).to_digit(10)? * 10 + char::from(low).to_digit(10)?) as i32)
    };
    let (sign, hours, minutes) = match *zone.as_bytes() {
        [sign, a, b] => (sign, pair(a, b)?, 0),
        [sign, a, b, c, d] | [sign, a, b, b':', c, d] => (sign, pair(a, b)?, pair(c, d)?),
        _ => return None,
    };
    let seconds = (hours <= 14 && minutes < 60).then_some((hours * 60 + minutes) * 60)?;
    match sign {
        b'+' => Offset::from_seconds(seconds).ok(),
        b'-' => Offset::from_seconds(-seconds).ok(),
        _ => None,
    }
}

impl From<Timestamp> for Time {
    fn from(instant: Timestamp) -> Self {
        let instant = Timestamp::from_second(instant.as_second()).unwrap_or(instant);
        Self { instant, offset: Offset::UTC }
    }
}

/// As CAP 1.2 requires, which writes UTC as `-00:00`.
impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let local = self.offset.to_datetime(self.instant).strftime("%Y-%m-%dT%H:%M:%S");
        let sign = if self.offset.seconds() > 0 { '+' } else { '-' };
        let minutes = self.offset.seconds().abs() / 60;
        write!(formatter, "{local}{sign}{:02}:{:02}", minutes / 60, minutes % 60)
    }
}

impl PartialEq for Time {
    fn eq(&self, other: &Self) -> bool {
        self.instant == other.instant
    }
}

impl Eq for Time {}

impl Hash for Time {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.instant.hash(state);
    }
}
