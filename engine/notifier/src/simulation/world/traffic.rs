//! Messages on their way between the notifier and the simulated subscribers.
//!
//! All that the server sends is parsed and put in the transcript before the network gets it. A
//! NOTIFY for a subscriber behind the proxy then has to get past that.

use std::sync::Arc;

use capcast_model::flow::Flow;
use capcast_model::keys::Key;
use capcast_protocol::sip::{Frame, Framer, Message, PlainOk, Request};

use super::World;
use crate::outgoing::Chunk;
use crate::simulation::client::Client;
use crate::simulation::network::Packet;
use crate::simulation::proxy::Handling;
use crate::{Answer, Transmit};

const REDIAL: u64 = 100;

impl World {
    pub(super) fn transmit(&mut self, transmit: Transmit) {
        match &transmit.flow {
            _ if transmit.bytes.is_empty() => return,
            Flow::Datagram(_) => self.notifier.handle_datagram_sent(),
            Flow::Stream(link) => match self.stuck.get_mut(&link.id) {
                Some(held) => return held.push(transmit),
                None => self.notifier.handle_written(link.id, transmit.bytes.len()),
            },
        }
        let bytes: Vec<u8> = transmit
            .bytes
            .into_chunks()
            .iter()
            .flat_map(Chunk::pieces)
            .flatten()
            .copied()
            .collect();
        self.emit(&transmit.flow, &bytes);
    }

    /// Sends whole messages from the server.
    pub(super) fn emit(&mut self, flow: &Flow, bytes: &[u8]) {
        assert!(!flow.is_datagram() || bytes.len() <= 65_507);
        let mut framer = Framer::default();
        let each = |frame: Frame| {
            let Frame::Message(message) = frame else { panic!("stray line ends") };
            assert_eq!(message.defect(), None);
            let client = &mut self.clients[Client::number_of(message)];
            let fixed = memchr::memmem::find(message.bytes(), b";boundary=")
                .unwrap_or(message.bytes().len());
            self.transcript.push((self.now, message.bytes()[..fixed].to_vec()));
            client.bytes_from_server += message.bytes().len();
            if message.status().is_none() {
                client.observe(self.now, flow.transport(), message);
            }
            self.network.send(
                self.now,
                Packet { to_server: false, flow: flow.clone(), bytes: message.bytes().to_vec() },
            );
        };
        framer.feed(bytes, each).unwrap();
        assert_eq!(framer.unfinished_bytes(), 0);
    }

    pub(super) fn deliver(&mut self, Packet { to_server, flow, bytes }: &Packet) {
        let message = Message::parse(bytes).unwrap();

        if matches!(flow, Flow::Stream(link) if self.down.contains(&link.id)) {
            return;
        }
        if *to_server {
            self.deliver_to_server(flow, bytes, &message)
        } else {
            self.deliver_to_client(flow, bytes, &message)
        }
    }

    fn deliver_to_client(&mut self, flow: &Flow, bytes: &[u8], message: &Message) {
        let client = &mut self.clients[Client::number_of(message)];
        let is_there = client.flow.ends().peer == flow.ends().peer;
        let is_relayed = client.path.is_proxied() && message.status().is_none();
        let link = if let Flow::Stream(link) = flow { Some(link.id) } else { None };
        let (answer, lag) = match () {
            () if !is_there => return,
            () if !is_relayed => (client.receive(message), 0),
            () => match self.edge.take(self.now, (bytes.len(), link), client.answer.is_none()) {
                Handling::Passed(lag) => (client.receive(message), lag),
                Handling::Answered(status) => (Some(client.respond(message, status, None)), 0),
                Handling::Lost => return,
                Handling::LinkClosed => return self.close_from_afar(flow),
            },
        };
        if let Some(bytes) = answer {
            let repeats = client.repeats_answers && flow.is_datagram() && message.body().is_empty();
            for &delay in if repeats { &[0, 500, 1500, 3500][..] } else { &[0] } {
                self.network.send(
                    self.now + lag + delay,
                    Packet { to_server: true, flow: flow.clone(), bytes: bytes.clone() },
                );
            }
        }
    }

    fn deliver_to_server(&mut self, flow: &Flow, bytes: &[u8], message: &Message) {
        let client = &mut self.clients[Client::number_of(message)];
        client.bytes_to_server += bytes.len();
        if let Some(answer) =
            PlainOk::read(bytes).map_or_else(|| Answer::read(message), Answer::of_plain)
        {
            return self.notifier.handle_answer(self.now, answer);
        }
        let (request, mut response) = (Request::check(message).unwrap(), Vec::new());
        let tag = Key::new(&[2; 16]).tag(request.call_id, request.sender_tag());
        self.notifier.handle_request(self.now, flow, &request, (tag, None), &mut response);
        self.emit(flow, &response);
    }

    fn close_from_afar(&mut self, flow: &Flow) {
        if let Flow::Stream(link) = flow {
            self.cut(link);
            self.redials.push((self.now + REDIAL, Arc::clone(link)));
        }
    }
}
