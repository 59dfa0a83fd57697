//! Passing messages between this shard's sockets, its notifier, other shards and the intake.
//!
//! A message may arrive on any shard, and a connection is written by one shard only. So requests
//! go to the shard that owns their dialog, answers to the one named in their branch, and whatever
//! is for a connection to its owner: in one batch for each shard and turn.

mod mail_handling;
mod metrics;
mod sending;
mod xdp;

use std::rc::Rc;
use std::sync::Arc;

use capcast_model::flow::{DatagramFlow, Flow, ShardId};
use capcast_model::keys::Tag;
use capcast_model::limits;
use capcast_model::node::NodeMark;
use capcast_model::refusal::Refusal;
use capcast_model::reply::{Reply, return_flow};
use capcast_model::time::{SECOND, Time};
use capcast_monitoring::metrics::METRICS;
use capcast_notifier::outgoing::{BufferPool, Outgoing};
use capcast_notifier::{Answer, FlowFor, Notifier};
use capcast_protocol::sip::{Frame, Message, Method, PlainOk, Request, Transport};
use capcast_protocol::stun;
use metrics::ShardMetrics;

use crate::links::Links;
use crate::liveness::PONG;
use crate::mail::{Batch, Item, Submission};
use crate::pause::Pause;
use crate::reception::Route;
use crate::resume::{Flows, Resumed};
use crate::ring::{Envelope, Event, Handle, Ring};
use crate::{LastRun, Shared, Sockets};

const ANSWERS_AT_ONCE: usize = 64;
/// A listener takes so many connections in a turn or, during a fan-out, in so many milliseconds.
const ACCEPTS: usize = 8;
const ACCEPT_INTERVAL: u64 = 4;

pub struct Dispatcher {
    id: ShardId,
    shared: Arc<Shared>,
    notifier: Notifier,
    links: Links,
    udp: Vec<(Rc<Handle>, std::net::SocketAddr)>,
    xdp: Option<Box<capcast_xdp::Queue>>,
    /// Datagrams that it has been given in this turn.
    unflushed: u64,
    /// What each stream listener speaks.
    transports: Vec<Transport>,
    /// Accepts that have ended, and when to start each again.
    paused_listeners: Vec<(Rc<Handle>, Time)>,
    /// Datagrams to submit in this turn.
    datagrams: Vec<(DatagramFlow, Outgoing)>,
    /// Responses among the datagrams that the kernel has not sent yet.
    unsent_responses: usize,
    /// For each shard.
    batches: Vec<Batch>,
    /// For the notifier, which gets them before the next request and at the end of the turn.
    answers: Vec<Answer>,
    pause: Pause,
    pool: BufferPool,
    response: Vec<u8>,
    turns_without_matching: u64,
    /// Whether the last turn left NOTIFYs unsent for want of time.
    is_fanning_out: bool,
    /// Until the kernel refuses a run of datagrams.
    sends_runs: bool,
    /// When a datagram that was not sent was last logged.
    failure_logged_at: Option<Time>,
    resumed: Resumed,
    node: NodeMark,
    /// Answers for other nodes.
    strays: Vec<Answer>,
    /// Until the cluster says to proceed.
    is_held: bool,
    metrics: ShardMetrics,
}

impl Dispatcher {
    pub fn new(id: ShardId, shared: Arc<Shared>, sockets: Sockets, ring: &mut Ring) -> Self {
        let settings = Arc::clone(&shared.reception.settings);
        let notifier = Notifier::new(id, settings, rand::random(), sockets.answer_window());
        let transports = sockets.tcp.iter().map(|&(_, transport)| transport).collect();
        for (token, (socket, _)) in (0..).zip(sockets.tcp) {
            let listener = Rc::new(Handle { socket, token });
            (0..ACCEPTS).for_each(|_| ring.accept(Rc::clone(&listener)));
        }
        let udp: Vec<_> = (0..)
            .zip(sockets.udp)
            .map(|(token, (socket, address))| (Rc::new(Handle { socket, token }), address))
            .collect();
        udp.iter().for_each(|(socket, _)| ring.receive_datagrams(Rc::clone(socket)));
        Self {
            id,
            notifier,
            links: Links::new(id, Arc::clone(&shared)),
            udp,
            xdp: sockets.xdp.map(Box::new),
            unflushed: 0,
            transports,
            paused_listeners: Vec::new(),
            datagrams: Vec::new(),
            unsent_responses: 0,
            batches: shared.mailboxes.iter().map(|_| Batch::default()).collect(),
            answers: Vec::new(),
            pause: Pause::default(),
            pool: BufferPool::default(),
            response: Vec::new(),
            turns_without_matching: 0,
            is_fanning_out: false,
            sends_runs: true,
            failure_logged_at: None,
            resumed: Resumed::default(),
            node: shared.reception.settings.node(),
            strays: Vec::new(),
            is_held: shared.cluster.is_some(),
            metrics: ShardMetrics::default(),
            shared,
        }
    }

    pub fn restore(&mut self, (saved, restored): &LastRun) -> anyhow::Result<()> {
        let (now, shards) = (self.shared.clock.moment(), self.batches.len() as ShardId);
        self.with_flows(true, |notifier, flow_for| {
            notifier.restore(now, (saved, restored), shards, flow_for)
        })
    }

    fn with_flows<T>(
        &mut self,
        may_dial: bool,
        work: impl FnOnce(&mut Notifier, &mut FlowFor) -> T,
    ) -> T {
        let (now, udp) =
            (self.shared.clock.now(), self.udp.iter().map(|&(_, address)| address).collect());
        let mut flows = Flows {
            now,
            shard: self.id,
            shared: &self.shared,
            udp,
            links: &mut self.links,
            resumed: &mut self.resumed,
            may_dial,
        };
        work(&mut self.notifier, &mut |record| flows.flow_for(record))
    }

    pub fn handle_event(&mut self, now: Time, event: Event) {
        match event {
            Event::Accepted(listener, Ok(socket)) => {
                self.links.accept(now, socket, self.transports[listener.token as usize]);
                let pause = if self.is_fanning_out { ACCEPT_INTERVAL } else { 0 };
                self.paused_listeners.push((listener, now + pause));
            }
            Event::Accepted(listener, Err(error)) => {
                if self.paused_listeners.iter().all(|&(_, until)| until <= now + ACCEPT_INTERVAL) {
                    tracing::warn!(%error, "cannot accept connections for now");
                }
                self.paused_listeners.push((listener, now + SECOND));
            }
            Event::Datagrams { listener, envelope: Envelope { peer, local, stride }, bytes } => {
                let mut reached = self.udp[listener as usize].1;
                reached.set_ip(local.unwrap_or(reached.ip()));
                let ends = self.shared.ends(reached, peer);
                let flow = Flow::Datagram(DatagramFlow { listener: listener as u16, ends });
                bytes
                    .chunks(stride)
                    .for_each(|datagram| self.handle_datagram(now, &flow, datagram));
            }
            Event::DatagramsSent { chunks, count, failure } => {
                if let Some(error) = failure {
                    self.note_failed_send(now, count, &error);
                }
                // Which of the two kinds these were makes no difference to either limit.
                let responses = count.min(self.unsent_responses);
                self.unsent_responses -= responses;
                (responses..count).for_each(|_| self.notifier.handle_datagram_sent());
                chunks.into_iter().for_each(|chunk| self.pool.recycle(chunk));
            }
            Event::Connected(handle, result) => self.links.connected(now, &handle, result),
            Event::Received(handle, result) => {
                self.handle_stream(now, &handle, result.unwrap_or_default())
            }
            Event::Sent(handle, chunks, result) => {
                self.links.sent(now, &handle, chunks, result, &mut self.pool)
            }
        }
    }

    #[inline]
    fn handle_datagram(&mut self, now: Time, flow: &Flow, bytes: &[u8]) {
        if let Some(ok) = PlainOk::read(bytes) {
            self.route_answer(now, flow, Answer::of_plain(ok));
        } else if let Some(response) = stun::answer(bytes, flow.ends().peer) {
            if self.shared.reception.settings.quotas.admit_request(now, flow) {
                self.send_response(flow, &response);
            }
        } else if let Some(message) = Message::parse(bytes) {
            self.handle_message(now, flow, &message);
        }
    }

    fn handle_stream(&mut self, now: Time, handle: &Rc<Handle>, bytes: &[u8]) {
        let decoded = self.links.decode(handle, bytes);
        let stream = decoded.as_ref().map_or(bytes, |decoded| &decoded.stream);
        let Some((link, mut framer, stream)) = self.links.begin_read(handle, stream) else {
            return;
        };
        let (flow, mut heard) = (Flow::Stream(link), false);
        let framed = framer.feed(stream, |frame| {
            heard = true;
            match frame {
                Frame::Message(message) => self.handle_message(now, &flow, message),
                Frame::PlainOk(ok) => self.route_answer(now, &flow, Answer::of_plain(ok)),
                Frame::Ping => self.send_response(&flow, PONG),
            }
        });
        for bytes in decoded.iter().flat_map(|decoded| &decoded.messages) {
            heard = true;
            Message::parse(bytes).inspect(|message| self.handle_message(now, &flow, message));
        }
        drop(flow);
        let goes_on =
            framed.is_ok() && !bytes.is_empty() && decoded.is_none_or(|decoded| !decoded.has_ended);
        self.links.end_read(now, handle.token, framer, heard, goes_on);
        if !goes_on && framed.is_ok() {
            self.links.hung_up(now, handle);
        }
    }

    #[inline]
    fn handle_message(&mut self, now: Time, flow: &Flow, message: &Message) {
        if message.status().is_none() {
            self.pause.note_request();
        }
        match self.shared.reception.route(now, flow, message) {
            Route::Ignore => {}
            Route::Answer(answer) => self.route_answer(now, flow, Some(answer)),
            Route::Dialog(request, tag, account) => {
                match tag.owner(self.batches.len() as ShardId) {
                    owner if owner == self.id => {
                        self.handle_request(now, flow, &request, (tag, account))
                    }
                    owner => {
                        if let Some(batch) = self.batch_for(owner, flow) {
                            let bytes = batch.pack(message.bytes());
                            batch.items.push(Item::Request {
                                flow: flow.clone(),
                                tag,
                                account,
                                bytes,
                            });
                        }
                    }
                }
            }
            Route::Intake(proof, tag) => {
                if self.shared.intake.try_send(self.submission(flow, message, tag, proof)).is_err()
                {
                    self.reply(
                        flow,
                        message,
                        Refusal::Busy("too many alerts are waiting").into(),
                        tag,
                    );
                }
            }
            Route::Sensors(request, tag) => {
                if let Err(refusal) =
                    self.shared.sensors.submit(self.submission(flow, message, tag, request))
                {
                    self.reply(flow, message, refusal.into(), tag);
                }
            }
            Route::Reply(outcome, tag) => self.reply(flow, message, outcome.into(), tag),
        }
    }

    fn submission<S>(&self, flow: &Flow, request: &Message, tag: Tag, sender: S) -> Submission<S> {
        let shard = self.shared.mailboxes[usize::from(self.id)].clone();
        Submission { request: request.bytes().to_vec(), flow: flow.clone(), tag, sender, shard }
    }

    /// While a shard is behind, datagrams for it are dropped, and connections are not read.
    fn batch_for(&mut self, shard: ShardId, flow: &Flow) -> Option<&mut Batch> {
        let has_room =
            |batch: &&mut Batch| !flow.is_datagram() || batch.size() < limits::SHARD_BATCH_BYTES;
        self.batches.get_mut(usize::from(shard)).filter(has_room)
    }

    #[inline]
    fn take_answer(&mut self, now: Time, answer: Answer) {
        self.notifier.expect_answer(&answer);
        self.answers.push(answer);
        if self.answers.len() == ANSWERS_AT_ONCE {
            self.hand_over_answers(now);
        }
    }

    fn hand_over_answers(&mut self, now: Time) {
        self.answers.drain(..).for_each(|answer| self.notifier.handle_answer(now, answer));
    }

    #[inline]
    fn route_answer(&mut self, now: Time, flow: &Flow, answer: Option<Answer>) {
        self.pause.note_answer();
        match answer {
            Some(answer) if answer.node() != self.node => self.strays.push(answer),
            Some(answer) if answer.shard() == self.id => self.take_answer(now, answer),
            Some(answer) if let Some(batch) = self.batch_for(answer.shard(), flow) => {
                batch.push_answer(answer)
            }
            _ => {}
        }
    }

    fn handle_request(
        &mut self,
        now: Time,
        flow: &Flow,
        request: &Request,
        (tag, account): (Tag, Option<Arc<str>>),
    ) {
        self.hand_over_answers(now);
        if let Some(cluster) = &self.shared.cluster
            && request.to.tag().and_then(Tag::parse) == Some(tag)
            && request.method == Method::Subscribe
            && !self.notifier.has_dialog(tag)
        {
            let sought =
                cluster.seek(self.id, self.submission(flow, request.message, tag, account));
            return sought
                .unwrap_or_else(|refusal| self.reply(flow, request.message, refusal.into(), tag));
        }
        self.respond(flow, request.message, |this, out| {
            this.notifier.handle_request(now, flow, request, (tag, account.as_ref()), out)
        });
    }

    fn reply(&mut self, flow: &Flow, request: &Message, reply: Reply, tag: Tag) {
        reply.refusal().inspect(|refusal| METRICS.count_refusal(refusal.reason()));
        self.respond(flow, request, |_, out| {
            reply.write(out, request, flow, tag);
        });
    }

    fn respond(
        &mut self,
        flow: &Flow,
        request: &Message,
        write: impl FnOnce(&mut Self, &mut Vec<u8>),
    ) {
        let mut response = std::mem::take(&mut self.response);
        response.clear();
        write(self, &mut response);
        self.send_response(&return_flow(request, flow), &response);
        self.response = response;
    }

    fn send_response(&mut self, flow: &Flow, bytes: &[u8]) {
        self.metrics.count_response(bytes);
        match flow {
            _ if bytes.is_empty() => {}
            Flow::Stream(link) if link.id.shard == self.id => {
                self.links.push_response(link.id, bytes, &mut self.pool)
            }
            Flow::Stream(link) => {
                let batch = &mut self.batches[usize::from(link.id.shard)];
                let bytes = batch.pack(bytes);
                batch.items.push(Item::Response { link: link.id, bytes });
            }
            Flow::Datagram(_) if self.unsent_responses >= limits::UNSENT_RESPONSES => {}
            Flow::Datagram(flow) => {
                let mut buffer = self.pool.take(bytes.len());
                buffer.extend_from_slice(bytes);
                self.unsent_responses += 1;
                self.datagrams.push((*flow, buffer.into()));
            }
        }
    }
}
