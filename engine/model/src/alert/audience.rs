//! Whom an alert is for.
//!
//! Each `info` has an audience: an area, some services and an end. An alert that is not Public also
//! has readers, and goes only to accounts that are entitled to it.

use std::sync::Arc;

use capcast_indexer::Target;
use capcast_protocol::cap::{Alert, Scope, list_items};
use capcast_protocol::service::Services;

use super::names::{Channel, RecipientListId};
use crate::patterns::Patterns;
use crate::time::Time;

/// The people whom one `info` is for.
#[derive(Clone, Debug)]
pub struct Audience {
    pub target: Arc<Target>,
    pub services: Services,
    pub until: Time,
}

/// Who is entitled to an alert, by its `scope`.
#[derive(Clone, Debug)]
pub enum Readers {
    Everyone,
    Restricted(String),
    Private(Vec<String>),
    /// From the sensor with this publisher's name.
    Report(String),
}

impl Readers {
    pub fn of(alert: &Alert) -> Self {
        match alert.scope {
            Scope::Public => Self::Everyone,
            Scope::Restricted => Self::Restricted(alert.restriction.trim().to_owned()),
            Scope::Private => {
                Self::Private(list_items(&alert.addresses).map(str::to_owned).collect())
            }
        }
    }
}

/// All those whom an alert is for.
#[derive(Debug)]
pub struct Reach {
    pub channel: Channel,
    pub audiences: Vec<Audience>,
    pub recipient_lists: Vec<RecipientListId>,
    pub readers: Readers,
}

/// What one account may read besides Public alerts.
#[derive(Default)]
pub struct Entitlements {
    /// The `restriction` texts of the Restricted alerts that it gets.
    pub restrictions: Patterns,
    /// The `addresses` of the Private alerts that it gets.
    pub addresses: Patterns,
    /// The names of the publishers whose reports it gets.
    pub reports: Patterns,
}

impl Entitlements {
    pub fn cover(&self, readers: &Readers) -> bool {
        match readers {
            Readers::Everyone => true,
            Readers::Report(publisher) => self.reports.cover(publisher),
            Readers::Restricted(restriction) => self.restrictions.cover(restriction),
            Readers::Private(addresses) => {
                addresses.iter().any(|address| self.addresses.cover(address))
            }
        }
    }
}

/// By the account's name.
pub type Accounts = foldhash::HashMap<String, Entitlements>;
