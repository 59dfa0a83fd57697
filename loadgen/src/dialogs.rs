//! Keeps the dialog state that phones need when they are behind a real proxy.
//!
//! Requests within a dialog go to the server's Contact along the route that the proxy recorded. A
//! request that the proxy refuses, or that leads to nothing, is made again under a higher CSeq.

use std::collections::HashMap;

use capcast_protocol::sip::{Address, Message, Name, Status};

#[derive(Default)]
pub struct Dialogs(HashMap<u32, Dialog>);

#[derive(Default)]
pub struct Dialog {
    /// The server's Contact.
    pub target: Option<Box<str>>,
    /// The value of the Route header.
    pub route: Option<Box<str>>,
    /// How many requests were made again, which is added to each CSeq.
    pub retries: u32,
    /// Whether the latest request was refused for a reason that may pass.
    pub is_refused: bool,
    /// Whether the server has accepted its request to leave.
    pub has_left: bool,
}

impl Dialogs {
    pub fn get(&self, person: u32) -> Option<&Dialog> {
        self.0.get(&person)
    }

    pub fn of(&mut self, person: u32) -> &mut Dialog {
        self.0.entry(person).or_default()
    }
}

impl Dialog {
    /// Takes the target and the route from a NOTIFY, or from the 2xx to a SUBSCRIBE: some proxies
    /// record themselves only in that one, which lists them backwards (RFC 3261 §12.1).
    pub fn learn(&mut self, message: &Message) {
        if let Some(contact) = message.get(Name::Contact).and_then(Address::first_of) {
            self.target = Some(contact.uri.into());
        }
        if self.route.is_none() {
            let mut hops: Vec<_> = message.list(Name::RecordRoute).collect();
            if message.status().is_some() {
                hops.reverse();
            }
            self.route = (!hops.is_empty()).then(|| hops.join(", ").into());
        }
    }

    pub fn retry(&mut self) {
        (self.retries, self.is_refused) = (self.retries + 1, false);
    }
}

/// Whether a status is one that an overloaded proxy gives. Kamailio says 477 when it cannot send.
pub fn is_temporary(status: Status) -> bool {
    matches!(status.0, 408 | 477 | 500 | 503 | 504)
}
