//! Finds through LoST the providers of alerts for some places, and stays subscribed to all of them.
//! Each provider is watched on a thread of its own, and LoST is asked again when the mappings
//! expire. A document that comes from several providers is reported once.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::ScopedJoinHandle;
use std::time::Duration;

use capcast_protocol::filter::Interest;
use capcast_protocol::location::Location;
use capcast_protocol::lost::{Content, Expiry, Mapping, Query, Wishes};
use capcast_protocol::sip::Uri;
use capcast_protocol::urn::ServiceUrn;
use jiff::Timestamp;

use crate::watcher::sleep;
use crate::{Error, LostClient, LostError, LostServer, Server, Update, Watch};

/// Between two rounds of asking, whatever the mappings say.
const SHORTEST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(6 * 3600);
const DOUBTFUL_PAUSE: Duration = Duration::from_secs(300);
const REMEMBERED_ALERTS: usize = 10_000;

pub struct Providers {
    /// At least one.
    pub mappings: Vec<Mapping>,
    /// Why there may be others, or better ones.
    pub doubts: Vec<String>,
}

impl Providers {
    /// Fails only if it finds nobody for any of the places.
    pub fn find(
        client: &LostClient,
        server: &LostServer,
        places: &[Location],
        service: &ServiceUrn,
    ) -> Result<Self, LostError> {
        let (mut found, mut failures) =
            (Self { mappings: Vec::new(), doubts: Vec::new() }, Vec::new());
        for location in places.iter().cloned() {
            let query = Query {
                location,
                location_id: "1".into(),
                service: Some(service.clone()),
                path: Vec::new(),
                is_recursive: true,
            };
            match client.find_service(server, query, Wishes::default()) {
                Ok(answer) => {
                    found.doubts.extend(answer.warnings.iter().map(ToString::to_string));
                    let Content::Mappings(mappings, _) = answer.content else { continue };
                    mappings.into_iter().for_each(|mapping| found.add(mapping));
                }
                Err(error) => failures.push(error),
            }
        }
        if found.mappings.is_empty() {
            let off_topic =
                || LostError::Unreadable(server.to_string(), "it has no mapping".into());
            return Err(failures.into_iter().next().unwrap_or_else(off_topic));
        }
        found.doubts.extend(failures.iter().map(ToString::to_string));
        Ok(found)
    }

    fn add(&mut self, new: Mapping) {
        let is_it = |known: &Mapping| {
            (&known.source, &known.source_id, &known.service)
                == (&new.source, &new.source_id, &new.service)
        };
        if !self.mappings.iter().any(is_it) {
            self.mappings.push(new);
        }
    }

    fn pause(&self) -> Duration {
        let left = |mapping: &Mapping| match mapping.expires {
            Expiry::At(time) => {
                time.duration_since(Timestamp::now()).try_into().unwrap_or_default()
            }
            Expiry::NoCache => Duration::ZERO,
            Expiry::Never => LONGEST_PAUSE,
        };
        let pause = self.mappings.iter().map(left).min().filter(|_| self.doubts.is_empty());
        // A little early, and not the whole crowd at once.
        pause
            .unwrap_or(DOUBTFUL_PAUSE)
            .mul_f64(rand::random_range(0.8..1.0))
            .clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

/// A subscriber to every provider that LoST names. It asks again when the mappings expire.
pub struct WatchAll<'a> {
    pub client: LostClient,
    pub lost: LostServer,
    pub interest: Interest,
    pub expires: u32,
    /// In place of the user part of each provider's URI.
    pub user: Option<&'a str>,
    /// Gives a provider's server our certificates and name server.
    pub equip: &'a dyn Fn(Server) -> Result<Server, Error>,
}

/// Is told what happens, and at which provider or LoST server.
pub type Report<'a> = dyn FnMut(&str, Update) + Send + 'a;

struct Deduplicator<'r, 'a> {
    report: &'r mut Report<'a>,
    /// Hashes of whole documents, so that no provider can hide an alert by using its name first.
    seen: VecDeque<u64>,
    hasher: RandomState,
}

impl Deduplicator<'_, '_> {
    fn take(&mut self, from: &str, update: Update) {
        if let Update::Alert(document) = &update {
            let hash = self.hasher.hash_one(&document.bytes);
            if self.seen.contains(&hash) {
                return;
            }
            self.seen.truncate(REMEMBERED_ALERTS);
            self.seen.push_front(hash);
        }
        (self.report)(from, update);
    }
}

impl WatchAll<'_> {
    /// Runs until `stop` is set. It fails only if no provider is found at first.
    pub fn run(&self, stop: &AtomicBool, report: &mut Report) -> Result<(), Error> {
        let deduplicator =
            Mutex::new(Deduplicator { report, seen: VecDeque::new(), hasher: RandomState::new() });
        let tell = |from: &str, update: Update| {
            deduplicator.lock().expect("reporting does not panic").take(from, update)
        };
        let complain = |cause: String| tell(&self.lost.to_string(), Update::Interrupted(cause));
        let (mut watches, mut pause, mut is_complete) = self.discover(&complain)?;
        std::thread::scope(|scope| {
            let mut running: BTreeMap<String, (Arc<AtomicBool>, ScopedJoinHandle<()>)> =
                BTreeMap::new();
            while !stop.load(Ordering::Relaxed) {
                // While some server fails, a provider that is not named may well still be there.
                let gone =
                    running.extract_if(.., |uri, _| is_complete && !watches.contains_key(uri));
                gone.for_each(|(_, (ended, _))| ended.store(true, Ordering::Relaxed));
                for (uri, watch) in std::mem::take(&mut watches) {
                    running.entry(uri).or_insert_with(|| {
                        let ended = Arc::new(AtomicBool::new(false));
                        let (own_end, tell) = (Arc::clone(&ended), &tell);
                        (ended, scope.spawn(move || run_with_retries(&watch, &own_end, tell)))
                    });
                }
                if sleep(pause, stop) {
                    let again =
                        self.discover(&complain).inspect_err(|error| complain(error.to_string()));
                    (watches, pause, is_complete) =
                        again.unwrap_or((BTreeMap::new(), SHORTEST_PAUSE, false));
                }
            }
            running.values().for_each(|(ended, _)| ended.store(true, Ordering::Relaxed));
        });
        Ok(())
    }

    /// Also gives how long the result holds, and whether it is beyond doubt.
    fn discover(
        &self,
        complain: &dyn Fn(String),
    ) -> Result<(BTreeMap<String, Watch>, Duration, bool), Error> {
        let providers = Providers::find(
            &self.client,
            &self.lost,
            &self.interest.locations,
            &ServiceUrn::warning(),
        )?;
        providers.doubts.iter().cloned().for_each(complain);
        let mut watches = BTreeMap::new();
        let is_wanted = |mapping: &&Mapping| {
            mapping.service.services().bits() & self.interest.services.bits() != 0
        };
        for mapping in providers.mappings.iter().filter(is_wanted) {
            let usable = mapping
                .uris
                .iter()
                .filter_map(|uri| Uri::parse(uri).ok())
                .filter_map(|uri| Some((Server::of_uri(&uri)?, uri)));
            match usable.max_by_key(|(_, uri)| uri.secure) {
                Some((server, uri)) => {
                    let (uri, interest) = (self.address(&uri), Some(self.interest.clone()));
                    let watch = Watch {
                        is_relay: false,
                        server: (self.equip)(server)?,
                        uri,
                        interest,
                        expires: self.expires,
                        account: None,
                    };
                    watches.insert(watch.uri.clone(), watch);
                }
                None => complain(format!(
                    "a provider of {} has no SIP URI, only {}",
                    mapping.service,
                    mapping.uris.join(" and ")
                )),
            }
        }
        if watches.is_empty() {
            Err(Error::NoProvider)
        } else {
            Ok((watches, providers.pause(), providers.doubts.is_empty()))
        }
    }

    fn address(&self, uri: &Uri) -> String {
        let Some(user) = self.user else { return uri.without_headers.to_owned() };
        let (scheme, rest) = uri.without_headers.split_once(':').expect("a URI has a scheme");
        format!("{scheme}:{user}@{}", rest.split_once('@').map_or(rest, |(_, host)| host))
    }
}

/// One provider's failure must not end the watch on the others.
fn run_with_retries(watch: &Watch, stop: &AtomicBool, tell: &(impl Fn(&str, Update) + Sync)) {
    while let Err(error) = watch.run(stop, &mut |update| tell(&watch.uri, update)) {
        tell(&watch.uri, Update::Interrupted(error.to_string()));
        sleep(SHORTEST_PAUSE, stop);
    }
}
