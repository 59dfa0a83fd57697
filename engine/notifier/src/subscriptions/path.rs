//! What a SUBSCRIBE shows of the way back to its subscriber.

use capcast_model::flow::Flow;
use capcast_protocol::sip::{Address, Message, Name, Request, Transport, Uri, Via};

use super::dialog::Fields;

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

/// Whether a proxy stands in between, and will send the subscriber datagrams.
///
/// The Contact's `transport` decides. Without one a proxy may still reuse the connection that the
/// SUBSCRIBE came on, which the subscriber's own Via names.
pub fn is_last_hop_udp(dialog: Fields, subscribe: Option<&Message>) -> bool {
    let own_via = subscribe.and_then(|message| message.list(Name::Via).skip(1).last());
    if own_via.is_none() && dialog.routes.is_empty() {
        return false;
    }
    let Ok(contact) = Uri::parse(dialog.remote_target) else { return false };
    let by_via = || own_via.and_then(Via::parse).map(|via| via.transport());
    let named = contact.params.get("transport").or_else(by_via);
    !contact.secure && named.is_none_or(|name| Transport::parse(name) == Some(Transport::Udp))
}
