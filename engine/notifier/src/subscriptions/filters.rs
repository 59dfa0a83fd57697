//! A subscription's filters, and how a SUBSCRIBE changes them (RFC 4660).
//!
//! A request can add, replace, disable or remove a filter by its id. The changes are made to a
//! copy, so a request that is refused halfway leaves the filters as they were.

use capcast_indexer::Place;
use capcast_indexer::gazetteer::Gazetteer;
use capcast_model::refusal::FilterFault;
use capcast_model::{geography, limits};
use capcast_protocol::filter::{Filter, Interest};
use capcast_protocol::location::Location;
use capcast_protocol::service::Services;
use capcast_records::FilterRecord;

/// What a filter selects, as the index holds it.
#[derive(Clone)]
pub struct Selection {
    pub services: Services,
    pub places: Vec<Place>,
}

#[derive(Clone)]
struct Installed {
    id: String,
    enabled: bool,
    selection: Selection,
}

/// There is room for one filter on the subscribed resource and one on our domain (§3.3.1).
#[derive(Clone, Default)]
pub struct Filters {
    resource: Option<Installed>,
    domain: Option<Installed>,
}

/// What applying a filter set needs, and what it turns up besides.
pub struct Context<'a> {
    pub domain: &'a str,
    pub gazetteer: &'a Gazetteer,
    pub warnings: Vec<String>,
    /// The measure of the work that curved shapes have made.
    pub curve_vertices: usize,
}

impl Filters {
    pub fn plain(id: &str, selection: Selection) -> Self {
        Self {
            resource: Some(Installed { id: id.to_owned(), enabled: true, selection }),
            domain: None,
        }
    }

    pub fn records(self) -> Vec<FilterRecord> {
        let record = |(is_for_domain, filter): (bool, Option<Installed>)| {
            let Installed { id, enabled, selection } = filter?;
            let places = selection.places.iter().map(Place::record).collect();
            Some(FilterRecord {
                id,
                is_for_domain,
                is_enabled: enabled,
                services: selection.services.bits(),
                places,
            })
        };
        [(false, self.resource), (true, self.domain)].into_iter().filter_map(record).collect()
    }

    /// Also tells whether the gazetteer still has every address.
    pub fn restore(records: Vec<FilterRecord>, gazetteer: &Gazetteer) -> (Self, bool) {
        let (mut filters, mut is_whole) = (Self::default(), true);
        for FilterRecord { id, is_for_domain, is_enabled, services, places } in records {
            let places = places.into_iter().map(|place| Place::from_record(place, gazetteer));
            let places = places.inspect(|place| is_whole &= place.is_some()).flatten().collect();
            let selection = Selection { services: Services::from_bits(services), places };
            *if is_for_domain { &mut filters.domain } else { &mut filters.resource } =
                Some(Installed { id, enabled: is_enabled, selection });
        }
        (filters, is_whole)
    }

    /// The id, or "" for no filter, if the id and the selection are all that there is to keep.
    pub fn plain_id(&self) -> Option<&str> {
        match (&self.resource, &self.domain) {
            (None, None) => Some(""),
            (Some(only), None) if only.enabled => Some(&only.id),
            _ => None,
        }
    }

    /// The resource's filter overrides the domain's. With neither enabled, everything is selected.
    pub fn selection(&self) -> Selection {
        let in_force =
            [&self.resource, &self.domain].into_iter().flatten().find(|filter| filter.enabled);
        let everything = || Selection { services: Services::ALL, places: vec![Place::EVERYWHERE] };
        in_force.map_or_else(everything, |filter| filter.selection.clone())
    }

    pub fn apply(
        &mut self,
        mut changes: Vec<Filter>,
        context: &mut Context,
    ) -> Result<(), FilterFault> {
        // Removals first, so that one request can swap a filter for one with another id.
        changes.sort_by_key(|change| !change.remove);
        changes.into_iter().try_for_each(|change| self.apply_one(change, context))
    }

    fn apply_one(&mut self, change: Filter, context: &mut Context) -> Result<(), FilterFault> {
        if change.domain.as_ref().is_some_and(|domain| !domain.eq_ignore_ascii_case(context.domain))
        {
            context.warnings =
                vec![format!("a filter for a domain other than {} was ignored", context.domain)];
            return Ok(());
        }
        let was_for_domain = self.domain.as_ref().is_some_and(|filter| filter.id == change.id);
        let previous = [&mut self.resource, &mut self.domain]
            .into_iter()
            .find_map(|filter| filter.take_if(|filter| filter.id == change.id));
        let (for_domain, selection) = match (change.interest, previous) {
            _ if change.remove => return Ok(()),
            (Some(interest), _) => (change.domain.is_some(), context.select(interest)?),
            (None, Some(previous)) => (was_for_domain, previous.selection),
            (None, None) => return Err(FilterFault::NoContent),
        };
        let room = if for_domain { &mut self.domain } else { &mut self.resource };
        match room.replace(Installed { id: change.id, enabled: change.enabled, selection }) {
            Some(_) => Err(FilterFault::SecondFilter),
            None => Ok(()),
        }
    }
}

impl Context<'_> {
    fn select(&mut self, interest: Interest) -> Result<Selection, FilterFault> {
        let places = match &interest.locations[..] {
            [] => vec![Place::EVERYWHERE],
            locations => {
                locations.iter().map(|location| self.place(location)).collect::<Result<_, _>>()?
            }
        };
        Ok(Selection { services: interest.services, places })
    }

    fn place(&mut self, location: &Location) -> Result<Place, FilterFault> {
        let curved = match location {
            Location::Civic(fields) => {
                let region = geography::region(fields, self.gazetteer);
                return region.map(Place::region).ok_or(FilterFault::UnknownAddress);
            }
            Location::Polygon { .. } => return Ok(geography::shape(location)?),
            _ => geography::shape(location)?,
        };
        self.curve_vertices += curved.vertex_count();
        if self.curve_vertices > limits::FILTER_CURVE_VERTICES {
            Err(FilterFault::TooIntricate)
        } else {
            Ok(curved)
        }
    }
}
