//! The other servers that have failed the engine of late, for the status and the metrics.
//!
//! These are called only when there is something to ask them. So an outage ends with the next
//! success, or is forgotten after a while.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use capcast_model::limits;
use capcast_protocol::text::excerpt;

const MEMORY: Duration = Duration::from_secs(15 * 60);

/// When each server last failed.
type Outages = BTreeMap<(Role, String), Instant>;

static OUTAGES: Mutex<Outages> = Mutex::new(BTreeMap::new());

#[derive(
    Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    AnsweringPoint,
    LostPeer,
    /// It has the alerts that sensors send by reference.
    ReportHost,
    /// By the name that was looked up.
    Dns,
}

/// After each exchange with a server.
pub fn note(role: Role, name: &str, is_well: bool) {
    let (key, mut outages) = ((role, excerpt(name)), current());
    outages.remove(&key);
    if !is_well && count_in(&outages, role) < limits::OUTAGES_PER_ROLE {
        outages.insert(key, Instant::now());
    }
}

/// The outages at one moment.
pub struct Snapshot(Outages);

impl Snapshot {
    /// `slow_names` are those for which the DNS has been slow, which the client crate keeps track
    /// of.
    pub fn take(slow_names: Vec<String>) -> Self {
        let names = slow_names.into_iter().take(limits::OUTAGES_PER_ROLE);
        let mut outages = current().clone();
        outages.extend(names.map(|name| ((Role::Dns, excerpt(&name)), Instant::now())));
        Self(outages)
    }

    pub fn count(&self, role: Role) -> usize {
        count_in(&self.0, role)
    }

    pub fn problems(&self) -> Vec<String> {
        let sentence = |(role, name): &(Role, String)| match role {
            Role::AnsweringPoint => {
                format!("The answering point {name} did not take its last emergency call.")
            }
            Role::LostPeer => format!("The LoST peer {name} did not answer its last question."),
            Role::ReportHost => {
                format!("The host {name} is slow to give the alerts that sensors refer to.")
            }
            Role::Dns => {
                format!("The DNS server is slow, silent or failing when it is asked for {name}.")
            }
        };
        self.0.keys().map(sentence).collect()
    }
}

fn count_in(outages: &Outages, role: Role) -> usize {
    outages.keys().filter(|(its, _)| *its == role).count()
}

fn current() -> MutexGuard<'static, Outages> {
    let mut outages = OUTAGES.lock().unwrap_or_else(PoisonError::into_inner);
    outages.retain(|_, failed_at| failed_at.elapsed() < MEMORY);
    outages
}
