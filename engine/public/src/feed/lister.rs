//! Decides which alerts the feeds list.
//!
//! It follows the same changes as the shards. A feed does not know who has read it, so an Update or
//! a Cancel is listed wherever the messages that it ends were. A Cancel is left out where an Update
//! of those goes on.

use std::collections::BTreeMap;
use std::sync::Arc;

use capcast_indexer::{Place, Rect};
use capcast_model::alert::{
    AlertChange, AlertId, Audience, Followers, PreparedAlert, Rank, Readers, RecipientListId,
};
use capcast_model::limits;
use capcast_model::time::Time;
use capcast_protocol::service::Services;
use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};
use tokio::sync::watch;

/// The public alerts, by their numbers. The intake waits while they are borrowed.
pub type Listings = watch::Receiver<BTreeMap<AlertId, Listing>>;

/// An Update or Cancel that ends nothing known is listed only while it is this new.
const RECENT: SignedDuration = SignedDuration::from_hours(24);

pub struct Listing {
    pub alert: Arc<PreparedAlert>,
    /// The highest that it has for anyone.
    pub rank: Rank,
    /// Of all the places that it concerns. Most listings are passed over by this alone.
    pub bounds: Rect,
    offered_until: Option<Time>,
    /// For an Update or Cancel.
    inherited: Option<Box<Inherited>>,
    is_retired: bool,
}

#[derive(Default)]
struct Inherited {
    /// Those whom the messages that it ends were for.
    all: Vec<Audience>,
    /// The Updates of those that go on.
    standing: Vec<Arc<PreparedAlert>>,
    /// If there are any: the audiences of the messages that none of them replaces.
    not_replaced: Vec<Audience>,
}

#[derive(Default)]
pub struct Lister {
    listings: watch::Sender<BTreeMap<AlertId, Listing>>,
    by_list: ByList,
}

type ByList = HashMap<RecipientListId, Vec<AlertId>>;

impl Listing {
    /// One that only ends others has no publication, and stays for as long as it is kept.
    pub fn is_current(&self, now: Time) -> bool {
        let is_recent = |ended: &Inherited| {
            !ended.all.is_empty() || Timestamp::now().duration_since(self.alert.sent) < RECENT
        };
        !self.is_retired
            && (self.offered_until)
                .map_or_else(|| self.inherited.as_deref().is_some_and(is_recent), |it| it > now)
    }

    /// An all-clear for nobody known is shown to everyone, since it must not be missed.
    pub fn concerns(&self, now: Time, place: &Place, services: Services) -> bool {
        let fits = |audience: &Audience| {
            audience.services.bits() & services.bits() != 0 && audience.target.touches(place)
        };
        let warns = |alert: &Arc<PreparedAlert>| {
            alert.audiences.iter().any(|audience| audience.until > now && fits(audience))
        };
        let ends_something = |Inherited { all, standing, not_replaced }: &Inherited| {
            (all.iter().any(fits) || (all.is_empty() && self.offered_until.is_none()))
                && (!standing.iter().any(warns) || not_replaced.iter().any(fits))
        };
        warns(&self.alert) || self.inherited.as_deref().is_some_and(ends_something)
    }
}

impl Lister {
    pub fn listings(&self) -> Listings {
        self.listings.subscribe()
    }

    pub fn follow<'b>(&mut self, alert_changes: impl IntoIterator<Item = &'b AlertChange>) {
        self.listings.send_modify(|known| {
            alert_changes.into_iter().for_each(|change| apply(change, known, &mut self.by_list))
        });
    }
}

fn apply(change: &AlertChange, known: &mut BTreeMap<AlertId, Listing>, by_list: &mut ByList) {
    match *change {
        AlertChange::Add(ref alert) if matches!(alert.readers, Readers::Everyone) => {
            let listing = Listing {
                alert: Arc::clone(alert),
                rank: alert.rank,
                bounds: alert.bounds(),
                offered_until: None,
                inherited: None,
                is_retired: false,
            };
            known.insert(alert.id, listing);
            by_list.entry(alert.recipient_list).or_default().push(alert.id);
        }
        AlertChange::Widen(ref alert) => {
            known.entry(alert.id).and_modify(|listing| {
                (listing.alert, listing.bounds) =
                    (Arc::clone(alert), listing.bounds.union(alert.bounds()))
            });
        }
        AlertChange::FollowUp { alert, ref followers } => {
            let inherited = inherited(alert, followers, known, by_list);
            known.entry(alert).and_modify(|listing| {
                listing.rank = followers.iter().map(|some| some.rank).fold(listing.rank, Rank::min);
                let bounds = inherited.all.iter().map(|it| it.target.area().bounds());
                let bounds = bounds.reduce(Rect::union).unwrap_or(Rect::EVERYWHERE);
                listing.bounds = listing.bounds.union(bounds);
                listing.inherited = Some(inherited.into());
            });
        }
        AlertChange::Offer { alert, until } => {
            known.entry(alert).and_modify(|listing| listing.offered_until = Some(until));
        }
        AlertChange::Retire(alert) => _ = known.entry(alert).and_modify(|it| it.is_retired = true),
        AlertChange::Remove(alert) => {
            let Some(list) = known.remove(&alert).map(|it| it.alert.recipient_list) else { return };
            by_list.entry(list).and_modify(|alerts| alerts.retain(|&other| other != alert));
        }
        AlertChange::ForgetList(list) => _ = by_list.remove(&list),
        AlertChange::Add(_) | AlertChange::Link(_) | AlertChange::NameList(..) => {}
    }
}

/// What has been let go lives on in its successors' listings, and in the follower's own.
fn inherited(
    follower: AlertId,
    followers: &[Followers],
    known: &BTreeMap<AlertId, Listing>,
    by_list: &ByList,
) -> Inherited {
    let ended_for = |some: &Followers| {
        let ids = some.lists.iter().filter_map(|list| by_list.get(list)).flatten();
        // A list may be shared with messages that go on.
        ids.filter_map(|id| known.get(id)).filter(|it| it.is_retired).collect::<Vec<_>>()
    };
    let mut standing: Vec<_> = followers.iter().flat_map(|some| &some.standing).collect();
    standing.sort_unstable();
    standing.dedup();
    let earlier = known.get(&follower).and_then(|listing| listing.inherited.as_deref());
    let ended: Vec<_> = followers.iter().flat_map(ended_for).collect();
    let theirs = ended.iter().filter_map(|it| it.inherited.as_deref()).chain(earlier);
    let not_replaced =
        followers.iter().filter(|some| some.standing.is_empty() && !standing.is_empty());
    Inherited {
        all: distinct(
            ended.iter().flat_map(|it| &it.alert.audiences).chain(theirs.flat_map(|it| &it.all)),
        ),
        not_replaced: distinct(not_replaced.flat_map(ended_for).flat_map(|it| &it.alert.audiences)),
        standing: standing
            .iter()
            .filter_map(|id| Some(Arc::clone(&known.get(id)?.alert)))
            .collect(),
    }
}

fn distinct<'a>(audiences: impl Iterator<Item = &'a Audience>) -> Vec<Audience> {
    let mut seen = foldhash::HashSet::default();
    let new = audiences.filter(|it| seen.insert((Arc::as_ptr(&it.target), it.services.bits())));
    new.take(limits::INHERITED_AUDIENCES).cloned().collect()
}
