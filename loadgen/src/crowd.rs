//! What each person has received, and the counts that follow from it.

use std::time::Instant;

use capcast_protocol::sip::{Address, CSeq, Message, Name, StartLine, SubscriptionState};
use hdrhistogram::Histogram;

use crate::messages::{Phrasebook, acknowledge};
use crate::scenario::Due;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    New,
    Subscribed,
    Gone,
}

pub struct Member {
    pub stage: Stage,
    pub remote_tag: Box<str>,
    due: Due,
    last_cseq: u32,
    /// One bit for each alert.
    received: u32,
}

/// One alert's way through the crowd.
pub struct Round {
    pub document: Vec<u8>,
    pub started: Instant,
    /// Those who had to get it and did, and those near enough to be allowed it.
    pub reached: u64,
    pub borderline: u64,
    pub wrong: u64,
    pub duplicates: u64,
    /// Microseconds from the start of publishing.
    pub latencies: Histogram<u64>,
}

pub struct Crowd {
    pub phrasebook: Phrasebook,
    pub members: Vec<Member>,
    pub rounds: Vec<Round>,
    /// How many have come at least as far as each stage.
    pub at_stage: [u64; 3],
    pub retransmissions: u64,
    /// Alerts that are not this run's, or not as they were published.
    pub foreign: u64,
    /// The first refusal of a SUBSCRIBE.
    pub refusal: Option<String>,
}

impl Crowd {
    pub fn new(phrasebook: Phrasebook, due: Vec<Due>) -> Self {
        let member = |due| Member {
            stage: Stage::New,
            remote_tag: "".into(),
            due,
            last_cseq: 0,
            received: 0,
        };
        let members: Vec<_> = due.into_iter().map(member).collect();
        let at_stage = [members.len() as u64, 0, 0];
        Self {
            phrasebook,
            members,
            rounds: Vec::new(),
            at_stage,
            retransmissions: 0,
            foreign: 0,
            refusal: None,
        }
    }

    pub fn due(&self) -> u64 {
        self.members.iter().filter(|member| member.due == Due::Yes).count() as u64
    }

    pub fn begin_round(&mut self, document: Vec<u8>) {
        let latencies = Histogram::new(3).expect("three digits are allowed");
        let started = Instant::now();
        self.rounds.push(Round {
            document,
            started,
            reached: 0,
            borderline: 0,
            wrong: 0,
            duplicates: 0,
            latencies,
        });
    }

    pub fn receive(&mut self, message: &Message, response: &mut Vec<u8>) {
        let person = self
            .phrasebook
            .person_of(message)
            .filter(|&number| (number as usize) < self.members.len());
        match (message.start(), person) {
            (StartLine::Request { .. }, Some(person)) => {
                acknowledge(response, message);
                self.take_notify(person as usize, message);
            }
            (StartLine::Response(status), Some(_)) if status.0 >= 300 => {
                let causes: String = message.warnings().map(|text| format!(": {text}")).collect();
                self.refusal.get_or_insert(format!("{status}{causes}"));
            }
            _ => {}
        }
    }

    fn take_notify(&mut self, person: usize, notify: &Message) {
        let (member, cseq) =
            (&mut self.members[person], CSeq::of(notify).map_or(0, |cseq| cseq.number));
        if member.stage != Stage::New && cseq <= member.last_cseq {
            self.retransmissions += 1;
            return;
        }
        member.last_cseq = cseq;
        if member.stage == Stage::New {
            let tag = notify.get(Name::From).and_then(Address::parse).and_then(|from| from.tag());
            (member.stage, member.remote_tag) = (Stage::Subscribed, tag.unwrap_or_default().into());
            self.at_stage[Stage::Subscribed as usize] += 1;
        }
        if member.stage == Stage::Subscribed
            && matches!(SubscriptionState::of(notify), Ok(SubscriptionState::Terminated { .. }))
        {
            member.stage = Stage::Gone;
            self.at_stage[Stage::Gone as usize] += 1;
        }
        if !notify.body().is_empty() {
            self.take_alert(person, notify.body());
        }
    }

    fn take_alert(&mut self, person: usize, body: &[u8]) {
        let Some(number) = self.rounds.iter().rposition(|round| round.document == body) else {
            self.foreign += 1;
            return;
        };
        let (member, round) = (&mut self.members[person], &mut self.rounds[number]);
        let had_it = member.received & 1 << number != 0;
        member.received |= 1 << number;
        match member.due {
            _ if had_it => round.duplicates += 1,
            Due::No => round.wrong += 1,
            Due::Either => round.borderline += 1,
            Due::Yes => {
                round.reached += 1;
                round
                    .latencies
                    .record(round.started.elapsed().as_micros() as u64)
                    .expect("the histogram grows");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use capcast_protocol::location::Position;
    use capcast_protocol::service::Services;

    use super::*;
    use crate::Access;
    use crate::people::Person;

    #[test]
    fn every_kind_of_delivery_is_counted_as_what_it_is() {
        let mut crowd = Crowd::new(
            Phrasebook::new("sip:a@b", Access::Udp, capcast_protocol::sip::Transport::Udp),
            vec![Due::Yes, Due::No, Due::Yes],
        );
        crowd.begin_round(b"alert".to_vec());
        for (person, cseq, body) in
            [(0, 1, "alert"), (0, 1, "alert"), (0, 2, "alert"), (1, 1, "alert"), (2, 1, "alarm")]
        {
            let (mut subscribe, position) =
                (Vec::new(), Position { latitude: 0.0, longitude: 0.0 });
            let source = "127.0.0.1:1".parse().unwrap();
            crowd.phrasebook.subscribe(
                &mut subscribe,
                person,
                source,
                &Person { position, services: Services::ALL },
            );
            let call_id = Message::parse(&subscribe).unwrap().get(Name::CallId).unwrap();
            let notify = format!(
                "NOTIFY sip:p@q SIP/2.0\r\nCall-ID: {call_id}\r\nCSeq: {cseq} NOTIFY\r\n\r\n{body}"
            );
            crowd.receive(&Message::parse(notify.as_bytes()).unwrap(), &mut Vec::new());
        }
        let Round { reached, duplicates, wrong, .. } = crowd.rounds[0];
        assert_eq!(
            (crowd.due(), reached, duplicates, wrong, crowd.retransmissions, crowd.foreign),
            (2, 1, 1, 1, 1, 1)
        );
    }
}
