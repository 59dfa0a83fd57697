//! When the certificates of a file begin and end, so that a person can be told in good time.

use std::path::{Path, PathBuf};

use capcast_protocol::text::excerpt;
use jiff::{SignedDuration, Timestamp};

use crate::FileError;
use crate::certificates::{parse, read_certificates};

const NOTICE: SignedDuration = SignedDuration::from_hours(30 * 24);
/// A file with more is a bundle of authorities, of which some have always expired.
const MOST_WATCHED: usize = 16;

/// Of one configured certificate.
#[derive(Clone, Debug, PartialEq)]
pub struct Validity {
    pub file: PathBuf,
    subject: String,
    from: Timestamp,
    pub until: Timestamp,
}

impl Validity {
    pub fn of_file(file: &Path) -> Result<Vec<Self>, FileError> {
        let certificates = read_certificates(file)?;
        let watched = certificates.iter().filter(|_| certificates.len() <= MOST_WATCHED);
        let validities = watched.filter_map(parse).map(|parsed| {
            // 9999-12-31 stands for no end, and is just beyond what a Timestamp holds.
            let [from, until] = [parsed.validity().not_before, parsed.validity().not_after]
                .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
            let subject = excerpt(&parsed.subject().to_string());
            Self { file: file.to_owned(), subject, from, until }
        });
        Ok(validities.collect())
    }

    /// A sentence, if it is out of date or will be within 30 days.
    pub fn problem(&self, now: Timestamp) -> Option<String> {
        let (what, time) = match self {
            Self { until, .. } if *until < now => ("expired on", until),
            Self { from, .. } if *from > now => ("is not valid before", from),
            Self { until, .. } if until.duration_since(now) <= NOTICE => ("expires on", until),
            _ => return None,
        };
        let (subject, file, time) =
            (&self.subject, self.file.display(), time.strftime("%Y-%m-%d at %H:%M UTC"));
        Some(format!("The certificate {subject} in {file} {what} {time}."))
    }
}
