//! A request that a shard has checked and handed to another thread.
//!
//! It carries the shard's mailbox, since only that shard can write the response to the request's
//! socket.

use capcast_model::flow::Flow;
use capcast_model::keys::Tag;
use capcast_model::reply::{Reply, return_flow};
use capcast_monitoring::metrics::METRICS;
use capcast_protocol::sip::{Message, Request};

use super::{Mail, Mailbox};

/// A request that a shard has checked, and what it found out about the sender.
pub struct Submission<Sender> {
    pub request: Vec<u8>,
    pub flow: Flow,
    pub tag: Tag,
    pub sender: Sender,
    /// Of the shard that sends the response.
    pub shard: Mailbox,
}

impl<Sender> Submission<Sender> {
    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.request).expect("the shard has parsed this")
    }

    pub fn response(&self, reply: &Reply) -> Vec<u8> {
        reply.refusal().inspect(|refusal| METRICS.count_refusal(refusal.reason()));
        let mut response = Vec::new();
        reply.write(&mut response, &self.message(), &self.flow, self.tag);
        response
    }

    pub(crate) fn send(&self, bytes: Vec<u8>) {
        self.shard.send(Mail::Response { flow: return_flow(&self.message(), &self.flow), bytes });
    }
}

/// For a [`Submission::message`].
pub fn checked<'m, 'a>(message: &'m Message<'a>) -> Request<'m, 'a> {
    Request::check(message).expect("the shard has checked this")
}
