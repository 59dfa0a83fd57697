//! Answers the messages that reach the crowd, and keeps count of who has received what. Each
//! published alert is a round, in which every delivery is checked against who was due to get it. A
//! NOTIFY whose CSeq is not new counts as a retransmission, and the same alert under a new CSeq as
//! a duplicate.

use std::time::Instant;

use capcast_protocol::sip::{Address, CSeq, Message, Name, StartLine, Status, SubscriptionState};
use hdrhistogram::Histogram;

use crate::alert_forms::{AlertForms, Form};
use crate::dialogs::is_temporary;
use crate::messages::{RequestWriter, acknowledge, respond};
use crate::newcomers::Newcomers;
use crate::scenario::Due;
use crate::sockets::Arrival;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    #[default]
    New,
    Subscribed,
    Refreshed,
    Gone,
}

#[derive(Clone, Copy, Default)]
struct Member {
    stage: Stage,
    last_cseq: u32,
    last_alert_at: Arrival,
}

impl Member {
    /// Never goes back. `at_stage` counts those who have come at least as far as each stage.
    fn advance(&mut self, stage: Stage, at_stage: &mut [u64]) {
        (self.stage as usize..stage as usize).for_each(|left| at_stage[left + 1] += 1);
        self.stage = stage.max(self.stage);
    }
}

/// One alert's way through the crowd.
pub struct Round {
    pub forms: AlertForms,
    pub started: Option<Instant>,
    /// For each person; `None` once they have it.
    waiting: Vec<Option<Due>>,
    pub due: u64,
    /// Those who had to get it and did, and those near enough to be allowed it.
    pub reached: u64,
    pub borderline: u64,
    /// Of those reached, how many got the shorter copy, and how many gzip.
    pub shorter: u64,
    pub gzip: u64,
    pub wrong: u64,
    pub duplicates: u64,
    /// Microseconds from the PUBLISH.
    pub latencies: Histogram<u64>,
}

/// A NOTIFY that has been answered, and not yet counted.
struct ReceivedNotify {
    person: u32,
    cseq: u32,
    is_final: bool,
    content: Content,
    arrival: Arrival,
}

#[derive(Clone, Copy)]
enum Content {
    Nothing,
    Round(usize, Form),
    Foreign,
}

pub struct Crowd {
    pub requests: RequestWriter,
    members: Vec<Member>,
    remote_tags: Vec<Box<str>>,
    /// All before this one have subscribed.
    pub settled: u32,
    first_newcomer: u32,
    pub newcomers: Newcomers,
    pub rounds: Vec<Round>,
    /// The round of the last alert that came.
    latest: usize,
    uncounted: Vec<ReceivedNotify>,
    /// How many have come at least as far as each stage.
    pub at_stage: [u64; 4],
    pub retransmissions: u64,
    /// Alerts that are not this run's, or not as they were published.
    pub foreign: u64,
    /// The first refusal of a SUBSCRIBE.
    pub refusal: Option<String>,
    /// The latest of those after which a phone behind a real proxy tries again.
    pub temporary_refusal: Option<Status>,
    pub specimen: Vec<u8>,
    pub checks_order: bool,
    pub is_leaving: bool,
    /// Between two alerts for one person, in milliseconds.
    pub shortest_gap: Option<u32>,
}

fn cseq_of(message: &Message) -> u32 {
    CSeq::of(message).map_or(0, |cseq| cseq.number)
}

impl Round {
    pub fn new(document: Vec<u8>, due: Vec<Due>) -> Self {
        Self {
            forms: AlertForms::of(document),
            started: None,
            due: due.iter().filter(|&&due| due == Due::Yes).count() as u64,
            waiting: due.into_iter().map(Some).collect(),
            reached: 0,
            borderline: 0,
            shorter: 0,
            gzip: 0,
            wrong: 0,
            duplicates: 0,
            latencies: Histogram::new(3).expect("three digits are allowed"),
        }
    }

    fn deliver(&mut self, person: u32, form: Form) {
        match self.waiting.get_mut(person as usize).map_or(Some(Due::No), Option::take) {
            None => self.duplicates += 1,
            Some(Due::No) => self.wrong += 1,
            Some(Due::Either) => self.borderline += 1,
            Some(Due::Yes) => {
                self.reached += 1;
                self.shorter += u64::from(form.is_shorter);
                self.gzip += u64::from(form.is_gzip);
            }
        }
    }

    fn time_new_arrivals(&mut self, now: Instant) {
        let arrivals = self.reached - self.latencies.len();
        if let Some(started) = self.started.filter(|_| arrivals > 0) {
            let waited = (now - started).as_micros() as u64;
            self.latencies.record_n(waited, arrivals).expect("the histogram grows");
        }
    }
}

impl Crowd {
    pub fn new(requests: RequestWriter, people: u32) -> Self {
        Self {
            requests,
            members: vec![Member::default(); people as usize],
            remote_tags: vec![Box::default(); people as usize],
            settled: 0,
            first_newcomer: people,
            newcomers: Newcomers::new(),
            rounds: Vec::new(),
            latest: 0,
            uncounted: Vec::new(),
            at_stage: [people.into(), 0, 0, 0],
            retransmissions: 0,
            foreign: 0,
            refusal: None,
            temporary_refusal: None,
            specimen: Vec::new(),
            checks_order: false,
            is_leaving: false,
            shortest_gap: None,
        }
    }

    pub fn stage(&self, person: u32) -> Stage {
        self.members[person as usize].stage
    }

    /// For a round of requests within the dialogs.
    pub fn begin_refreshing(&mut self) {
        self.requests.cseq += 1;
        self.at_stage[Stage::Refreshed as usize] = self.at_stage[Stage::Gone as usize];
        self.members
            .iter_mut()
            .filter(|member| member.stage == Stage::Refreshed)
            .for_each(|member| member.stage = Stage::Subscribed);
    }

    pub fn remote_tag(&self, person: u32) -> &str {
        &self.remote_tags[person as usize]
    }

    pub fn add_newcomer(&mut self, now: Instant) -> u32 {
        self.members.push(Member::default());
        self.remote_tags.push(Box::default());
        self.newcomers.ask(now);
        self.members.len() as u32 - 1
    }

    pub fn receive(&mut self, message: &Message, arrival: Arrival, response: &mut Vec<u8>) {
        let person = self.requests.person_of(message);
        let person = person.filter(|&number| (number as usize) < self.members.len());
        if self.requests.dialogs.is_some() && !self.follow_dialog(person, message) {
            return;
        }
        match (message.start(), person) {
            (StartLine::Request { .. }, Some(person))
                if self.checks_order
                    && cseq_of(message) < self.members[person as usize].last_cseq =>
            {
                respond(response, b"SIP/2.0 500 Server Internal Error\r\n", message)
            }
            // The server asks for patience, and a datagram is sent again anyway.
            (StartLine::Response(Status::SERVER_ERROR), _) if message.retry_after().is_some() => {}
            (StartLine::Response(Status::OK), Some(person))
                if self.requests.cseq > 1
                    && cseq_of(message) == self.requests.cseq_of(person, true) =>
            {
                let stage = &mut self.members[person as usize].stage;
                self.at_stage[Stage::Refreshed as usize] += u64::from(*stage == Stage::Subscribed);
                *stage = Stage::Refreshed.max(*stage);
            }
            (StartLine::Request { .. }, person) => {
                acknowledge(response, message);
                person.into_iter().for_each(|person| self.note(person, message, arrival));
            }
            (StartLine::Response(status), Some(_)) if status.0 >= 300 => {
                let causes: String = message.warnings().map(|text| format!(": {text}")).collect();
                self.refusal.get_or_insert(format!("{status}{causes}"));
            }
            (StartLine::Response(status), Some(person))
                if status.is_success() && person >= self.first_newcomer =>
            {
                self.newcomers.answer((person - self.first_newcomer) as usize)
            }
            _ => {}
        }
    }

    /// For a phone behind a real proxy. Tells whether the message is still to be counted.
    fn follow_dialog(&mut self, person: Option<u32>, message: &Message) -> bool {
        let Some(person) = person else { return true };
        let is_latest = cseq_of(message) == self.requests.cseq_of(person, person < self.settled);
        let dialog = self.requests.dialogs.get_or_insert_default().of(person);
        match message.status() {
            Some(_) if !is_latest => return false,
            Some(status) if is_temporary(status) => {
                dialog.is_refused = true;
                self.temporary_refusal = Some(status);
                return false;
            }
            // It has asked again because the proxy refused its last NOTIFY.
            Some(Status::DOES_NOT_EXIST) if dialog.has_left => {
                self.members[person as usize].advance(Stage::Gone, &mut self.at_stage);
                return false;
            }
            Some(status) if !status.is_success() => {}
            Some(_) if self.is_leaving => dialog.has_left = true,
            _ if person >= self.settled => dialog.learn(message),
            _ => {}
        }
        true
    }

    fn note(&mut self, person: u32, notify: &Message, arrival: Arrival) {
        if person >= self.settled {
            let tag = notify.get(Name::From).and_then(Address::parse).and_then(|from| from.tag());
            self.remote_tags[person as usize] = tag.unwrap_or_default().into();
        }
        let is_active =
            notify.get(Name::SubscriptionState).is_some_and(|state| state.starts_with("active"));
        let is_final = !is_active
            && matches!(SubscriptionState::of(notify), Ok(SubscriptionState::Terminated { .. }));
        let (cseq, content) = (cseq_of(notify), self.recognise(notify));
        self.uncounted.push(ReceivedNotify { person, cseq, is_final, content, arrival });
    }

    fn recognise(&mut self, notify: &Message) -> Content {
        if notify.body().is_empty() {
            return Content::Nothing;
        }
        let (body, all) = (notify.body(), 0..self.rounds.len());
        let known = |at: usize| Some((at, self.rounds.get(at)?.forms.known_form(body)?));
        let known = std::iter::once(self.latest).chain(all.clone()).find_map(known);
        let examine = |at: usize| Some((at, self.rounds[at].forms.examine(body)?));
        let Some((round, form)) = known.or_else(|| all.rev().find_map(examine)) else {
            return Content::Foreign;
        };
        if self.specimen.is_empty() {
            self.specimen = notify.bytes().to_vec();
        }
        self.latest = round;
        Content::Round(round, form)
    }

    /// Counts what has been received. In a loop of its own, many people's records are fetched from
    /// memory at once.
    pub fn count_notifies(&mut self, now: Instant) {
        for ReceivedNotify { person, cseq, is_final, content, arrival } in self.uncounted.drain(..)
        {
            let member = &mut self.members[person as usize];
            if member.stage != Stage::New && cseq <= member.last_cseq {
                self.retransmissions += 1;
                continue;
            }
            let stage = if is_final { Stage::Gone } else { Stage::Subscribed };
            member.advance(stage, &mut self.at_stage);
            member.last_cseq = cseq;
            if !matches!(content, Content::Nothing)
                && let Some(arrival) = arrival
                && let Some(earlier) = member.last_alert_at.replace(arrival)
            {
                let gap = arrival.get().wrapping_sub(earlier.get());
                self.shortest_gap = Some(self.shortest_gap.unwrap_or(u32::MAX).min(gap));
            }
            match content {
                Content::Nothing => {}
                Content::Foreign => self.foreign += 1,
                Content::Round(round, form) => self.rounds[round].deliver(person, form),
            }
        }
        self.rounds.iter_mut().for_each(|round| round.time_new_arrivals(now));
    }
}

#[cfg(test)]
mod tests {
    use capcast_protocol::location::Position;
    use capcast_protocol::service::Services;
    use capcast_protocol::sip::Transport;

    use super::*;
    use crate::{Access, Package, Person};

    #[test]
    fn every_kind_of_delivery_is_counted_as_what_it_is() {
        let package = Package::Alerts("sip:a@b".into());
        let mut crowd = Crowd::new(RequestWriter::new(package, Access::Udp, Transport::Udp), 3);
        crowd.rounds.push(Round::new(b"alert".to_vec(), vec![Due::Yes, Due::No, Due::Yes]));
        for (person, cseq, body) in
            [(0, 1, "alert"), (0, 1, "alert"), (0, 2, "alert"), (1, 1, "alert"), (2, 1, "alarm")]
        {
            let (mut subscribe, position) =
                (Vec::new(), Position { latitude: 0.0, longitude: 0.0 });
            let source = "127.0.0.1:1".parse().unwrap();
            crowd.requests.subscribe(
                &mut subscribe,
                person,
                source,
                &Person { position, radius_metres: 0, services: Services::ALL },
            );
            let call_id = Message::parse(&subscribe).unwrap().get(Name::CallId).unwrap();
            let notify = format!(
                "NOTIFY sip:p@q SIP/2.0\r\nCall-ID: {call_id}\r\nCSeq: {cseq} NOTIFY\r\n\r\n{body}"
            );
            crowd.receive(&Message::parse(notify.as_bytes()).unwrap(), None, &mut Vec::new());
        }
        crowd.count_notifies(Instant::now());
        let Round { due, reached, duplicates, wrong, .. } = crowd.rounds[0];
        assert_eq!(
            (due, reached, duplicates, wrong, crowd.retransmissions, crowd.foreign),
            (2, 1, 1, 1, 1, 1)
        );
    }
}
