//! Tells whether a NOTIFY's body is a given alert, and in which form.
//!
//! A server may send an alert as it was published, in gzip, or as a shorter copy. It sends the same
//! bytes to many people, so each new body is examined once and afterwards only compared.

use std::borrow::Cow;

use capcast_protocol::cap::{self, Alert, AlertKey, Dialect, SHORTENED_CODE};
use capcast_protocol::{gzip, limits};

/// The most bodies that are remembered for one alert.
const MOST_KNOWN: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Form {
    pub is_shorter: bool,
    pub is_gzip: bool,
}

pub struct AlertForms {
    /// As it was published.
    pub document: Vec<u8>,
    key: Option<AlertKey>,
    known: Vec<(Vec<u8>, Form)>,
}

impl AlertForms {
    pub fn of(document: Vec<u8>) -> Self {
        Self { key: read(&document).map(|alert| alert.key), document, known: Vec::new() }
    }

    /// The form of a body that is the document itself or has been examined before.
    pub fn known_form(&self, body: &[u8]) -> Option<Form> {
        if body == self.document {
            return Some(Form::default());
        }
        self.known.iter().find(|(known, _)| known == body).map(|&(_, form)| form)
    }

    /// The form of any other body, if it is this alert.
    pub fn examine(&mut self, body: &[u8]) -> Option<Form> {
        let is_gzip = gzip::is_compressed(body);
        let plain = match is_gzip {
            true => Cow::Owned(gzip::decompress(body, limits::ALERT_BYTES).ok()?),
            false => Cow::Borrowed(body),
        };
        let form = Form { is_shorter: *plain != *self.document, is_gzip };
        if form.is_shorter && !self.is_shorter_copy(&plain) {
            return None;
        }
        if self.known.len() < MOST_KNOWN {
            self.known.push((body.to_vec(), form));
        }
        Some(form)
    }

    fn is_shorter_copy(&self, plain: &[u8]) -> bool {
        read(plain).is_some_and(|copy| {
            self.key == Some(copy.key) && copy.codes.iter().any(|code| code == SHORTENED_CODE)
        })
    }
}

fn read(document: &[u8]) -> Option<Alert> {
    Some(cap::read(document, None, &Dialect::default()).ok()?.pop()?.ok()?.alert)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario;

    #[test]
    fn each_form_is_recognised_and_no_other_alert() {
        let document = scenario::document(&scenario::storm("a@b", 1.0), 6000);
        let (alert, mut forms) = (read(&document).unwrap(), AlertForms::of(document.clone()));
        let shorter = alert.shortened(2000).into_bytes();
        let zipped = |plain: &[u8]| gzip::compress(plain, limits::ALERT_BYTES).unwrap();
        for (body, is_shorter, is_gzip) in [
            (zipped(&document), false, true),
            (zipped(&shorter), true, true),
            (shorter, true, false),
        ] {
            let form = Some(Form { is_shorter, is_gzip });
            assert_eq!(forms.known_form(&body), None);
            assert_eq!((forms.examine(&body), forms.known_form(&body)), (form, form));
        }
        let unmarked = Alert { note: "Altered".into(), ..alert }.to_xml();
        let another = scenario::storm("c@d", 1.0).shortened(2000);
        assert_eq!([unmarked, another].map(|body| forms.examine(body.as_bytes())), [None, None]);
    }
}
