//! Reads the Event header, and reads and writes Subscription-State (RFC 6665), with the rate
//! parameters of RFC 6446. A rate is held as a whole number of the grammar's smallest step, so it
//! can be stored and sent back without rounding.

use std::num::NonZeroU64;

use super::syntax::{decimal, is_token};
use super::{Defect, Message, Name, OneLine, Params, Value};

pub const EVENT_PACKAGE: &str = "common-alerting-protocol";

/// Notifications per second, in the grammar's smallest step of 10⁻¹⁰.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(NonZeroU64);

impl Rate {
    const DECIMALS: usize = 10;
    const ONE: u64 = 10_u64.pow(Self::DECIMALS as u32);

    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
        if whole.len() > 2 || fraction.len() > Self::DECIMALS {
            return None;
        }
        let step = 10_u64.pow((Self::DECIMALS - fraction.len()) as u32);
        NonZeroU64::new(decimal(whole)? * Self::ONE + decimal(fraction)? * step).map(Self)
    }

    /// The lowest rate that allows one notification in this time.
    pub fn once_in(milliseconds: u64) -> Self {
        // The grammar has two whole digits, so a rate must stay below 100.
        let steps = (Self::ONE * 1000).div_ceil(milliseconds.max(11));
        Self(NonZeroU64::new(steps).unwrap_or(NonZeroU64::MIN))
    }

    /// The rate as a whole number, for storing it.
    pub fn steps(self) -> u64 {
        self.0.get()
    }

    pub fn from_steps(steps: u64) -> Option<Self> {
        NonZeroU64::new(steps).map(Self)
    }

    pub fn interval_milliseconds(self) -> u64 {
        (Self::ONE * 1000).div_ceil(self.0.get())
    }
}

impl Value for Rate {
    fn write_to(&self, out: &mut Vec<u8>) {
        (self.0.get() / Self::ONE).write_to(out);
        // Adding ONE keeps the fraction's leading zeros.
        let mut digits = itoa::Buffer::new();
        let fraction =
            digits.format(self.0.get() % Self::ONE + Self::ONE)[1..].trim_end_matches('0');
        if !fraction.is_empty() {
            (".", fraction).write_to(out);
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub max: Option<Rate>,
    pub min: Option<Rate>,
    pub adaptive_min: Option<Rate>,
}

impl Rates {
    fn parse(params: Params) -> Option<Self> {
        let rate = |name| params.get(name).map_or(Some(None), |text| Rate::parse(text).map(Some));
        Some(Self {
            max: rate("max-rate")?,
            min: rate("min-rate")?,
            adaptive_min: rate("adaptive-min-rate")?,
        })
    }
}

impl Value for Rates {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        self.max.map(|rate| (";max-rate=", rate)).write_to(out);
        self.min.map(|rate| (";min-rate=", rate)).write_to(out);
        self.adaptive_min.map(|rate| (";adaptive-min-rate=", rate)).write_to(out);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event<'a> {
    pub package: &'a str,
    /// Empty if there is none.
    pub id: &'a str,
    pub rates: Rates,
}

impl<'a> Event<'a> {
    #[inline]
    pub fn of(message: &Message<'a>) -> Result<Option<Self>, Defect> {
        let Some(value) = message.single(Name::Event)? else { return Ok(None) };
        let (package, params) = Params::split_off(value);
        let id = params.get("id");
        match Rates::parse(params) {
            Some(rates) if id.is_none_or(is_token) => {
                Ok(Some(Self { package, id: id.unwrap_or_default(), rates }))
            }
            _ => Err(Defect::Malformed(Name::Event)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubscriptionState<'a> {
    Active { expires: Option<u32> },
    Pending { expires: Option<u32> },
    Terminated { reason: Option<&'a str>, retry_after: Option<u32> },
}

impl<'a> SubscriptionState<'a> {
    pub fn of(message: &Message<'a>) -> Result<Self, Defect> {
        let (state, params) = Params::split_off(message.required(Name::SubscriptionState)?);
        let seconds = |name| params.get(name).and_then(|text| text.parse().ok());
        Ok(if state.eq_ignore_ascii_case("terminated") {
            Self::Terminated { reason: params.get("reason"), retry_after: seconds("retry-after") }
        } else if state.eq_ignore_ascii_case("active") {
            Self::Active { expires: seconds("expires") }
        } else {
            Self::Pending { expires: seconds("expires") }
        })
    }
}

impl Value for SubscriptionState<'_> {
    #[inline(always)]
    fn write_to(&self, out: &mut Vec<u8>) {
        let expiry = |seconds: Option<u32>| seconds.map(|seconds| (OneLine(";expires="), seconds));
        match *self {
            Self::Active { expires } => (OneLine("active"), expiry(expires)).write_to(out),
            Self::Pending { expires } => ("pending", expiry(expires)).write_to(out),
            Self::Terminated { reason, retry_after } => {
                let retry = retry_after.map(|seconds| (";retry-after=", seconds));
                ("terminated", reason.map(|reason| (";reason=", reason)), retry).write_to(out);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_written_as_they_were_read() {
        for text in ["0.125", "0.0000000001", "99.9999999999", "2", "0.05"] {
            assert_eq!(Rate::parse(text).unwrap().to_text(), text);
        }
        assert_eq!(Rate::parse("0.125").unwrap().interval_milliseconds(), 8000);
        assert_eq!(Rate::once_in(5000).to_text(), "0.2");
        assert_eq!(Rate::once_in(3_600_000).interval_milliseconds(), 3_600_000);
    }

    #[test]
    fn rates_outside_the_grammar_are_refused() {
        for text in ["0", "0.0", "100", ".5", "1.", "-1", "0.00000000001", "1e3", ""] {
            assert_eq!(Rate::parse(text), None, "{text}");
        }
    }
}
