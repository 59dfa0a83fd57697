//! This server's own mappings and its peers, and what they have for a request.
//!
//! A lookup uses only what is configured here, and also says which peers might know more. If nobody
//! offers a service at a place, its parent service or a default stands in, with a warning.

use std::sync::Arc;
use std::time::{Duration, Instant};

use capcast_client::{LostClient, LostError, LostServer};
use capcast_indexer::gazetteer::Gazetteer;
use capcast_model::limits;
use capcast_monitoring::outages;
use capcast_monitoring::outages::Role;
use capcast_protocol::limits::LOST_MAPPINGS;
use capcast_protocol::location::Location;
use capcast_protocol::lost::{
    Answer, Boundary, Content, Exception, Expiry, Kind, Mapping, Query, Request, ServerName, Wishes,
};
use capcast_protocol::urn::ServiceUrn;
use jiff::{SignedDuration, Timestamp};

use crate::coverage::{Coverage, Whereabouts};

/// For one peer and those that it redirects to, while an emergency call waits.
const PEER_TIMEOUT: Duration = Duration::from_secs(6);

pub struct Directory {
    pub source: ServerName,
    /// How long a client may go on using a mapping.
    pub lifetime: SignedDuration,
    pub providers: Vec<Provider>,
    pub peers: Vec<Arc<Peer>>,
    /// The one that the boundaries were made with.
    pub gazetteer: Arc<Gazetteer>,
}

pub struct Provider {
    /// Less its boundary and its expiry.
    pub mapping: Mapping,
    pub coverage: Coverage,
}

/// Another LoST server, which knows these services in this place.
pub struct Peer {
    pub name: ServerName,
    pub server: LostServer,
    pub client: LostClient,
    /// Empty for all.
    pub services: Vec<ServiceUrn>,
    pub coverage: Coverage,
    /// Callers are sent there even if they ask for recursion.
    pub is_redirected_to: bool,
}

/// What is known before any peer has been asked.
pub struct Findings {
    pub request: Request,
    /// An answer with warnings is a makeshift, and gives way to a peer's.
    pub own: Result<Answer, Exception>,
    pub peers: Vec<Arc<Peer>>,
}

impl Peer {
    /// After each question.
    pub fn report(&self, error: Option<&LostError>) {
        error.inspect(|error| tracing::warn!(peer = %self.name, "a LoST peer failed: {error}"));
        outages::note(
            Role::LostPeer,
            &self.name.to_string(),
            !error.is_some_and(LostError::is_outage),
        );
    }
}

impl Directory {
    pub fn look_up(&self, mut request: Request) -> Result<Findings, Exception> {
        if let Request::FindService(query, _) | Request::ListServicesByLocation(query) =
            &mut request
        {
            if query.path.contains(&self.source) {
                return Err(Kind::Loop
                    .because(format_args!("the request has been to {} before", self.source)));
            }
            query.path.push(self.source.clone());
        }
        let (own, peers) = match &request {
            Request::FindService(query, wishes) => {
                let caller = Whereabouts::of(&query.location, &self.gazetteer)?;
                let service = query
                    .service
                    .as_ref()
                    .ok_or_else(|| Kind::BadRequest.because("the request names no service"))?;
                let own = self.find(query, service, &caller, *wishes);
                // Only warnings have many providers, so only there can a peer add to a full answer.
                let is_full = own.as_ref().is_ok_and(|answer| answer.warnings.is_empty())
                    && service.services().is_empty();
                (own, if is_full { Vec::new() } else { self.peers_for(query, &caller) })
            }
            Request::ListServicesByLocation(query) => {
                let caller = Whereabouts::of(&query.location, &self.gazetteer)?;
                let here =
                    self.providers.iter().filter(|provider| provider.coverage.includes(&caller));
                let services =
                    below(query.service.as_ref(), here.map(|provider| &provider.mapping.service));
                (
                    Ok(self.answer(Some(query), Content::ServicesAtLocation(services))),
                    self.peers_for(query, &caller),
                )
            }
            Request::ListServices(parent) => {
                let services = below(parent.as_ref(), self.services());
                (Ok(self.answer(None, Content::Services(services))), Vec::new())
            }
            Request::GetServiceBoundary(key) => (self.boundary(key), Vec::new()),
        };
        Ok(Findings { request, own, peers })
    }

    /// Whether anything in this service's tree might be found.
    pub fn knows(&self, service: &ServiceUrn) -> bool {
        self.services().any(|known| known.step_below(None) == service.step_below(None))
            || self.peers.iter().any(|peer| peer.services.is_empty())
    }

    /// For the engine's own routing, the best first and the defaults last. It waits for peers.
    pub fn resolve(&self, service: &ServiceUrn, location: Option<&Location>) -> Vec<Mapping> {
        let look_up = |location: &Location| {
            let (location, service) = (location.clone(), Some(service.clone()));
            let query = Query {
                location,
                location_id: "1".into(),
                service,
                path: Vec::new(),
                is_recursive: true,
            };
            let Findings { request, own, peers } =
                self.look_up(Request::FindService(query, Wishes::default())).ok()?;
            let Request::FindService(query, wishes) = request else { return None };
            let ask = |peer: &Arc<Peer>| {
                let client = peer.client.until(Instant::now() + PEER_TIMEOUT);
                let answer = client.find_service(&peer.server, query.clone(), wishes);
                peer.report(answer.as_ref().err());
                answer.ok()
            };
            Some(
                peers.iter().take(limits::LOST_PEERS_PER_CALL).find_map(ask).into_iter().chain(own),
            )
        };
        let found =
            location.and_then(look_up).into_iter().flatten().flat_map(|answer| {
                match answer.content {
                    Content::Mappings(mappings, _) => mappings,
                    _ => Vec::new(),
                }
            });
        let defaults = self
            .providers
            .iter()
            .filter(|one| one.coverage.is_everywhere() && service.is_within(&one.mapping.service));
        found.chain(defaults.map(|provider| provider.mapping.clone())).collect()
    }

    fn find(
        &self,
        query: &Query,
        service: &ServiceUrn,
        caller: &Whereabouts,
        wishes: Wishes,
    ) -> Result<Answer, Exception> {
        let (providers, warnings) = self.best_providers(service, caller).ok_or_else(|| {
            let tree = service.step_below(None);
            match self.services().any(|known| known.step_below(None) == tree) {
                true => Kind::NotFound.because(format_args!("nobody offers {service} there")),
                false => {
                    Kind::ServiceNotImplemented.because(format_args!("{service} is not known here"))
                }
            }
        })?;
        let providers = &providers
            [..providers.len().min(wishes.limit.unwrap_or(usize::MAX)).min(LOST_MAPPINGS)];
        let validation = caller.validation(providers.iter().map(|provider| &provider.coverage));
        let mappings =
            providers.iter().map(|provider| self.mapping(provider, caller, wishes)).collect();
        let mut answer = self.answer(
            Some(query),
            Content::Mappings(mappings, validation.filter(|_| wishes.validation)),
        );
        if !warnings.is_empty() {
            answer.warnings.push(capcast_protocol::lost::Exceptions {
                source: self.source.clone(),
                list: warnings,
            });
        }
        Ok(answer)
    }

    /// For the service or else its nearest ancestor; and with a boundary, or else by default.
    fn best_providers(
        &self,
        service: &ServiceUrn,
        caller: &Whereabouts,
    ) -> Option<(Vec<&Provider>, Vec<Exception>)> {
        let lineage = || std::iter::successors(Some(service.clone()), ServiceUrn::parent);
        let mut choices = [false, true]
            .into_iter()
            .flat_map(|is_default| lineage().map(move |offered| (is_default, offered)));
        choices.find_map(|(is_default, offered)| {
            // The draft's bare `warning` stands for all of its sub-services.
            let takes_all = *service == ServiceUrn::warning();
            let fits = |Provider { mapping, coverage }: &&Provider| {
                (mapping.service == offered || (takes_all && mapping.service.is_within(&offered)))
                    && coverage.is_everywhere() == is_default
                    && coverage.includes(caller)
            };
            let warnings = [
                (offered != *service).then(|| {
                    Kind::ServiceSubstitution
                        .because(format_args!("{offered} stands in for {service}"))
                }),
                is_default.then(|| {
                    Kind::DefaultMappingReturned
                        .because("no provider's boundary takes in this place")
                }),
            ];
            let providers: Vec<_> = self.providers.iter().filter(fits).collect();
            (!providers.is_empty()).then(|| (providers, warnings.into_iter().flatten().collect()))
        })
    }

    fn mapping(&self, provider: &Provider, caller: &Whereabouts, wishes: Wishes) -> Mapping {
        let boundary = provider.coverage.outline_for(caller).map(|outline| {
            match wishes.boundary_by_value && outline.vertices <= limits::LOST_VERTICES_BY_VALUE {
                true => Boundary::Value(Arc::clone(&outline.shapes)),
                false => {
                    Boundary::Reference { source: self.source.clone(), key: outline.key.clone() }
                }
            }
        });
        Mapping {
            boundary,
            expires: Expiry::At(Timestamp::now() + self.lifetime),
            ..provider.mapping.clone()
        }
    }

    fn boundary(&self, key: &str) -> Result<Answer, Exception> {
        let mut outlines = self.providers.iter().flat_map(|provider| provider.coverage.outlines());
        let outline = outlines.find(|outline| outline.key.eq_ignore_ascii_case(key));
        let outline = outline.ok_or_else(|| {
            Kind::NotFound.because("no boundary has this key; ask for the mapping again")
        })?;
        Ok(self.answer(None, Content::Boundary(Arc::clone(&outline.shapes))))
    }

    fn answer(&self, query: Option<&Query>, content: Content) -> Answer {
        let path = query.map_or_else(|| vec![self.source.clone()], |query| query.path.clone());
        Answer {
            content,
            warnings: Vec::new(),
            path,
            location_used: query.map(|query| query.location_id.clone()),
        }
    }

    fn peers_for(&self, query: &Query, caller: &Whereabouts) -> Vec<Arc<Peer>> {
        let is_related = |known: &ServiceUrn| {
            query
                .service
                .as_ref()
                .is_none_or(|asked| asked.is_within(known) || known.is_within(asked))
        };
        let fits = |peer: &&Arc<Peer>| {
            (peer.services.is_empty() || peer.services.iter().any(is_related))
                && peer.coverage.includes(caller)
        };
        self.peers.iter().filter(fits).take(limits::LOST_PEERS_ASKED).cloned().collect()
    }

    fn services(&self) -> impl Iterator<Item = &ServiceUrn> {
        let own = self.providers.iter().map(|provider| &provider.mapping.service);
        own.chain(self.peers.iter().flat_map(|peer| &peer.services))
    }
}

/// The immediate children of `parent`, or the top-level services, that lead to any of `services`.
fn below<'s>(
    parent: Option<&ServiceUrn>,
    services: impl Iterator<Item = &'s ServiceUrn>,
) -> Vec<ServiceUrn> {
    let mut children = Vec::new();
    for child in services.filter_map(|service| service.step_below(parent)) {
        if !children.contains(&child) {
            children.push(child);
        }
    }
    children
}
