//! Service URNs (RFC 5031) such as `urn:service:sos.fire`, by which LoST queries and emergency
//! calls name a service. Their labels form a tree, and this module finds a URN's parent and tests
//! for descent. Any well-formed URN is accepted, whereas [`Services`] knows only the warnings.

use std::fmt;
use std::str::FromStr;

use crate::service::Services;
use crate::text::excerpt;

const PREFIX: &str = "urn:service:";
const LONGEST_BYTES: usize = 256;

/// In lower case, and with dots between its labels.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServiceUrn(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a service URN like urn:service:warning.met")]
pub struct BadUrn(String);

impl ServiceUrn {
    pub fn warning() -> Self {
        Self("warning".into())
    }

    pub fn sos() -> Self {
        Self("sos".into())
    }

    pub fn parent(&self) -> Option<Self> {
        self.0.rsplit_once('.').map(|(parent, _)| Self(parent.into()))
    }

    /// Whether this is `ancestor` or anywhere below it.
    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.0
            .strip_prefix(&ancestor.0)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    /// The child of `ancestor`, or with none the top-level service, on the way to this one.
    pub fn step_below(&self, ancestor: Option<&Self>) -> Option<Self> {
        std::iter::successors(Some(self.clone()), Self::parent)
            .find(|step| step.parent().as_ref() == ancestor)
    }

    /// The warnings that this stands for, which are none in another tree.
    pub fn services(&self) -> Services {
        std::iter::successors(Some(self.clone()), Self::parent)
            .find_map(|urn| urn.0.parse().ok())
            .unwrap_or_default()
    }
}

impl FromStr for ServiceUrn {
    type Err = BadUrn;

    /// One draft writes `warning:met` for `warning.met`, so both are taken.
    fn from_str(text: &str) -> Result<Self, BadUrn> {
        let is_label = |label: &str| {
            !label.is_empty()
                && label.trim_matches('-') == label
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let lower = text.trim().to_ascii_lowercase().replacen(":warning:", ":warning.", 1);
        let labels = lower.strip_prefix(PREFIX).filter(|labels| labels.split('.').all(is_label));
        let labels = labels.filter(|_| lower.len() <= LONGEST_BYTES);
        labels.map(|labels| Self(labels.into())).ok_or_else(|| BadUrn(excerpt(text)))
    }
}

impl fmt::Display for ServiceUrn {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{PREFIX}{}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cap::Category;

    #[test]
    fn urns_form_a_tree_by_whole_labels() {
        let urn = |labels: &str| format!("URN:Service:{labels}").parse::<ServiceUrn>().unwrap();
        let flood = urn("Warning:Met.flood");
        assert_eq!(flood.to_string(), "urn:service:warning.met.flood");
        assert!(flood.is_within(&urn("warning")) && !urn("sos-x").is_within(&urn("sos")));
        assert_eq!(flood.step_below(None), Some(urn("warning")));
        assert_eq!(flood.step_below(Some(&urn("warning"))), Some(urn("warning.met")));
        assert_eq!(
            [flood.step_below(Some(&flood)), flood.step_below(Some(&urn("sos")))],
            [None, None]
        );
        assert_eq!(
            [flood.services(), urn("sos").services()],
            [Category::Met.into(), Services::default()]
        );
        for bad in
            ["warning", "urn:service:", "urn:service:a..b", "urn:service:-a", "urn:service:a b"]
        {
            assert!(bad.parse::<ServiceUrn>().is_err(), "{bad}");
        }
    }
}
