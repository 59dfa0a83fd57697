//! Takes the alerts out of NOTIFYs and reports each one once. The same alert can come again after a
//! refresh or from another notifier, so the names of recent ones are remembered. The exception is a
//! whole alert that follows its shorter copy, which is reported too.

use std::collections::{HashMap, VecDeque};

use capcast_protocol::cap::{self, AlertKey, Dialect, Document, SHORTENED_CODE};
use capcast_protocol::mime::Part;
use capcast_protocol::sip::{Message, Name};

use super::Update;

const REMEMBERED: usize = 10_000;

#[derive(Default)]
pub struct Alerts {
    /// Whether each was whole, and not a shortened copy.
    seen: HashMap<AlertKey, bool>,
    oldest_first: VecDeque<AlertKey>,
}

impl Alerts {
    pub fn extract(&mut self, notify: &Message, report: &mut dyn FnMut(Update)) {
        let parts = match Part::of(notify).leaves() {
            Ok(parts) => parts,
            Err(error) => {
                return report(Update::Unreadable {
                    cause: error.to_string(),
                    bytes: notify.body(),
                });
            }
        };
        let are_links = notify.get(Name::Superseded).is_some();
        for part in parts.iter().filter(|part| part.media_type.is_cap() && !part.content.is_empty())
        {
            let read = cap::read(
                part.content,
                part.media_type.param("charset").as_deref(),
                &Dialect::default(),
            );
            for document in read.unwrap_or_else(|error| vec![Err(error)]) {
                match document {
                    Ok(document) if are_links => {
                        report(Update::Link(&document.bytes, document.charset))
                    }
                    Ok(document) if self.is_new(&document) => report(Update::Alert(&document)),
                    Ok(_) => {}
                    Err(_) if are_links => report(Update::Link(part.content, None)),
                    Err(error) => {
                        report(Update::Unreadable { cause: error.to_string(), bytes: part.content })
                    }
                }
            }
        }
    }

    fn is_new(&mut self, Document { alert, .. }: &Document) -> bool {
        let is_whole = !alert.codes.iter().any(|code| code == SHORTENED_CODE);
        if let Some(was_whole) = self.seen.get_mut(&alert.key) {
            return is_whole && !std::mem::replace(was_whole, true);
        }
        if self.oldest_first.len() == REMEMBERED {
            self.oldest_first.pop_front().and_then(|oldest| self.seen.remove(&oldest));
        }
        self.seen.insert(alert.key.clone(), is_whole);
        self.oldest_first.push_back(alert.key.clone());
        true
    }
}
