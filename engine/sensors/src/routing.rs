//! Chooses the answering points that an emergency call goes to.
//!
//! The LoST directory is asked for the caller's place, if the caller allows that. The default route
//! comes last, so a call without a usable place still goes somewhere.

use capcast_client::Server;
use capcast_model::refusal::RoutingFault;
use capcast_protocol::data_only;
use capcast_protocol::location::Location;
use capcast_protocol::mime::Part;
use capcast_protocol::sip::{Message, Name, Uri};
use capcast_protocol::urn::ServiceUrn;

use crate::Rules;
use crate::aggregator::locate;

const MOST_POINTS: usize = 3;

pub struct AnsweringPoint {
    pub uri: String,
    pub server: Server,
}

impl AnsweringPoint {
    /// The Request-URI stays the service's, and this leads the way (RFC 6881 §9.2).
    pub fn route(&self) -> String {
        let is_loose = Uri::parse(&self.uri).is_ok_and(|uri| uri.params.get("lr").is_some());
        format!("<{}{}>", self.uri, if is_loose { "" } else { ";lr" })
    }
}

/// Without permission, the body is not even looked at (RFC 6442 §4.2).
pub fn location_of(message: &Message) -> Result<Location, RoutingFault> {
    message.get(Name::Geolocation).ok_or(RoutingFault::Unlocated)?;
    if !data_only::allows_routing(message) {
        return Err(RoutingFault::NotPermitted);
    }
    let parts = Part::of(message).leaves().map_err(|error| error.to_string());
    let pidf =
        parts.and_then(|parts| locate(message, &parts)).map_err(RoutingFault::BadLocation)?;
    Ok(pidf.ok_or(RoutingFault::Unlocated)?.location)
}

/// At least one, in the order to try them: by LoST, and then the default.
pub fn answering_points(
    rules: &Rules,
    service: &ServiceUrn,
    location: Result<Location, RoutingFault>,
) -> Result<Vec<AnsweringPoint>, RoutingFault> {
    let directory = rules.lost.as_ref().filter(|directory| directory.knows(service));
    if !service.is_within(&ServiceUrn::sos())
        || (directory.is_none() && rules.default_route.is_none())
    {
        return Err(RoutingFault::NotOffered);
    }
    let mappings = directory.map(|directory| directory.resolve(service, location.as_ref().ok()));
    let mapped = mappings.iter().flatten().filter_map(|mapping| {
        mapping.uris.iter().filter_map(|uri| Uri::parse(uri).ok()).max_by_key(|uri| uri.secure)
    });
    let mut points: Vec<AnsweringPoint> = Vec::new();
    for uri in mapped.chain(rules.default_route.iter().flat_map(|uri| Uri::parse(uri))) {
        if let Some(mut server) = Server::of_uri(&uri)
            .filter(|_| points.iter().all(|point| point.uri != uri.without_headers))
        {
            server.tls.clone_from(&rules.tls);
            points.push(AnsweringPoint { uri: uri.without_headers.to_owned(), server });
        }
    }
    // The caller waits for only so many, and the default must be among them.
    if points.len() > MOST_POINTS {
        points.drain(MOST_POINTS - 1..points.len() - 1);
    }
    if points.is_empty() {
        Err(location.err().unwrap_or(RoutingFault::Uncovered))
    } else {
        Ok(points)
    }
}
