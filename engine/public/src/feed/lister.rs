//! Decides which alerts the feeds list.
//!
//! It follows the same changes as the shards. A feed does not know who has read it, so an Update or
//! a Cancel is listed wherever the earlier messages of its chain were.

use std::collections::BTreeMap;
use std::sync::Arc;

use capcast_indexer::Place;
use capcast_model::alert::{
    AlertChange, AlertId, Audience, PreparedAlert, Readers, RecipientListId,
};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::service::Services;
use jiff::{SignedDuration, Timestamp};
use tokio::sync::watch;

/// The public alerts that are not superseded, the newest first.
pub type Listings = watch::Receiver<Arc<Vec<Listing>>>;

/// An Update or Cancel that ends nothing known is listed only while it is this new.
const RECENT: SignedDuration = SignedDuration::from_hours(24);

#[derive(Clone)]
pub struct Listing {
    pub alert: Arc<PreparedAlert>,
    offered_until: Option<Time>,
    /// For an Update or Cancel: those whom the earlier messages of its chain were for.
    inherited: Option<Vec<Audience>>,
    is_retired: bool,
}

#[derive(Default)]
pub struct Lister {
    known: BTreeMap<AlertId, Listing>,
    listings: watch::Sender<Arc<Vec<Listing>>>,
}

impl Listing {
    /// One that only ends others has no publication, and stays for as long as it is kept.
    pub fn is_current(&self, now: Time) -> bool {
        let is_recent = |ended: &Vec<_>| {
            !ended.is_empty() || Timestamp::now().duration_since(self.alert.sent) < RECENT
        };
        self.offered_until
            .map_or_else(|| self.inherited.as_ref().is_some_and(is_recent), |until| until > now)
    }

    /// An all-clear for nobody known is shown to everyone, since it must not be missed.
    pub fn concerns(&self, now: Time, place: &Place, services: Services) -> bool {
        let own = self.alert.audiences.iter().filter(|audience| audience.until > now);
        let fits = |audience: &Audience| {
            audience.services.bits() & services.bits() != 0 && audience.target.touches(place)
        };
        own.chain(self.inherited.iter().flatten()).any(fits)
            || (self.offered_until.is_none() && self.inherited.as_ref().is_some_and(Vec::is_empty))
    }
}

impl Lister {
    pub fn listings(&self) -> Listings {
        self.listings.subscribe()
    }

    pub fn follow<'b>(&mut self, alert_changes: impl IntoIterator<Item = &'b AlertChange>) {
        alert_changes.into_iter().for_each(|change| self.apply(change));
        let listed = self.known.values().rev().filter(|listing| !listing.is_retired);
        self.listings.send_replace(Arc::new(listed.cloned().collect()));
    }

    fn apply(&mut self, change: &AlertChange) {
        match *change {
            AlertChange::Add(ref alert) if matches!(alert.readers, Readers::Everyone) => {
                let listing = Listing {
                    alert: Arc::clone(alert),
                    offered_until: None,
                    inherited: None,
                    is_retired: false,
                };
                self.known.insert(alert.id, listing);
            }
            AlertChange::FollowUp { alert, ref recipient_lists } => {
                let audiences = self.audiences_on(recipient_lists, alert);
                self.change(alert, |listing| listing.inherited = Some(audiences));
            }
            AlertChange::Offer { alert, until } => {
                self.change(alert, |listing| listing.offered_until = Some(until))
            }
            AlertChange::Retire(alert) => self.change(alert, |listing| listing.is_retired = true),
            AlertChange::Remove(alert) => _ = self.known.remove(&alert),
            AlertChange::Add(_)
            | AlertChange::Link(_)
            | AlertChange::NameList(..)
            | AlertChange::ForgetList(_) => {}
        }
    }

    fn change(&mut self, alert: AlertId, change: impl FnOnce(&mut Listing)) {
        self.known.get_mut(&alert).map(change);
    }

    /// Those of the latest messages first.
    fn audiences_on(
        &self,
        recipient_lists: &[RecipientListId],
        follower: AlertId,
    ) -> Vec<Audience> {
        let chain = self.known.values().rev().filter(|one| {
            one.alert.id != follower && recipient_lists.contains(&one.alert.recipient_list)
        });
        let mut audiences: Vec<Audience> = Vec::new();
        for audience in
            chain.flat_map(|one| one.alert.audiences.iter().chain(one.inherited.iter().flatten()))
        {
            let is_it = |known: &Audience| {
                Arc::ptr_eq(&known.target, &audience.target) && known.services == audience.services
            };
            if audiences.len() < limits::INHERITED_AUDIENCES && !audiences.iter().any(is_it) {
                audiences.push(audience.clone());
            }
        }
        audiences
    }
}
