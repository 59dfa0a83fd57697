//! What a SUBSCRIBE shows of the way back to its subscriber.

use capcast_protocol::sip::{Address, Name, Request};

use crate::flow::Flow;

/// The flow for NOTIFYs, if that is not the one that the request came on.
///
/// Some phones send from one port and listen on another. One that asks for no `rport` has said so,
/// and is taken at its word for the port, but never for the address.
pub fn notify_flow(flow: &Flow, request: &Request) -> Option<Flow> {
    let Flow::Datagram(mut datagram) = *flow else { return None };
    if request.via.wants_rport() {
        return None;
    }
    let (message, source) = (request.message, datagram.ends.peer);
    let is_direct =
        message.get(Name::RecordRoute).is_none() && message.list(Name::Via).count() == 1;
    let contact = message.get(Name::Contact).and_then(|text| Address::first_of(text)?.sip_uri());
    let named = contact.filter(|uri| is_direct && uri.address.ip() == Some(source.ip()));
    let listening = named.map_or(request.via.sent_by, |uri| uri.address).at(source.ip());
    datagram.ends.peer.set_port(listening.port());
    Some(Flow::Datagram(datagram))
}
