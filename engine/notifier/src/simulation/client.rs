//! A simulated subscriber.
//!
//! It writes SUBSCRIBEs, and answers NOTIFYs in the way that a test has set. It also notes each
//! NOTIFY that the server sends it, even one that is lost on the way, and tests check those notes.

use std::collections::BTreeMap;

use capcast_model::flow::Flow;
use capcast_model::time::Time;
use capcast_protocol::cap;
use capcast_protocol::cap::{Dialect, SHORTENED_CODE};
use capcast_protocol::mime::Part;
use capcast_protocol::sip::{Address, CSeq, Message, Name, Status, Transport, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Udp,
    Tcp,
    /// Behind the one trusted proxy, on its link.
    Proxy,
    /// Behind the same proxy, over UDP.
    UdpProxy,
}

impl Path {
    pub fn is_proxied(self) -> bool {
        matches!(self, Self::Proxy | Self::UdpProxy)
    }
}

/// One NOTIFY transaction, as the server sent it.
#[derive(Debug)]
pub struct Notice {
    pub state: String,
    /// A shortened one has "-short" added to its name.
    pub alerts: Vec<String>,
    pub is_gzip: bool,
    pub transmissions: Vec<(Time, Transport)>,
    pub has_arrived: bool,
    bytes: Vec<u8>,
}

impl Notice {
    pub fn at(&self) -> Time {
        self.transmissions[0].0
    }
}

pub struct Client {
    pub number: usize,
    pub path: Path,
    pub flow: Flow,
    pub user: &'static str,
    pub contact: &'static str,
    pub cseq: u32,
    pub remote_tag: Option<String>,
    /// The status, and any headers, with which NOTIFYs are answered. `None` for silence.
    pub answer: Option<(u16, Option<(Name, &'static str)>)>,
    /// The name of an alert that gets 400 all the same.
    pub refuses: Option<&'static str>,
    /// To empty NOTIFYs, as `capcast watch` does.
    pub repeats_answers: bool,
    /// By CSeq.
    pub notices: BTreeMap<u32, Notice>,
    pub last_request: Vec<u8>,
    pub last_response: Option<(u32, Status)>,
    pub bytes_to_server: usize,
    pub bytes_from_server: usize,
}

impl Client {
    pub fn new(number: usize, path: Path, flow: Flow) -> Self {
        Self {
            number,
            path,
            flow,
            user: "alerts",
            contact: "sip:me@phone.example",
            cseq: 0,
            remote_tag: None,
            answer: Some((200, None)),
            refuses: None,
            repeats_answers: false,
            notices: BTreeMap::new(),
            last_request: Vec::new(),
            last_response: None,
            bytes_to_server: 0,
            bytes_from_server: 0,
        }
    }

    pub fn number_of(message: &Message) -> usize {
        message.get(Name::CallId).unwrap().parse().unwrap()
    }

    /// `headers` are lines; one that starts with a semicolon goes on from Event.
    pub fn compose(&mut self, headers: &str, filter: &str) {
        self.cseq += 1;
        let Self { number, user, contact, cseq, .. } = *self;
        let (transport, source) = (self.flow.transport().upper(), self.flow.ends().peer);
        let to_tag = self.remote_tag.as_ref().map(|tag| format!(";tag={tag}")).unwrap_or_default();
        let route =
            if self.path.is_proxied() { "Record-Route: <sip:proxy.example;lr>\r\n" } else { "" };
        let lines: String = headers
            .lines()
            .map(|line| if line.starts_with(';') { line.into() } else { format!("\r\n{line}") })
            .collect();
        self.last_request = format!(
            "SUBSCRIBE sip:{user}@alerts.example SIP/2.0\r\nVia: SIP/2.0/{transport} {source};branch=z9hG4bK{number}.{cseq}\r\n\
             From: <sip:me@home.example>;tag=t\r\nTo: <sip:{user}@alerts.example>{to_tag}\r\nCall-ID: {number}\r\n\
             CSeq: {cseq} SUBSCRIBE\r\nContact: <{contact}>\r\n{route}Content-Type: application/simple-filter+xml\r\n\
             Event: common-alerting-protocol{lines}\r\nContent-Length: {}\r\n\r\n{filter}",
            filter.len()
        )
        .into_bytes();
    }

    /// Notes a NOTIFY as it leaves the server, whether or not it will arrive.
    pub fn observe(&mut self, now: Time, transport: Transport, notify: &Message) {
        let notice =
            self.notices.entry(CSeq::of(notify).unwrap().number).or_insert_with(|| Notice {
                state: notify.get(Name::SubscriptionState).unwrap().to_owned(),
                alerts: Part::of(notify)
                    .leaves()
                    .unwrap()
                    .iter()
                    .filter(|part| !part.content.is_empty())
                    .map(name_of)
                    .collect(),
                is_gzip: Part::of(notify).is_gzip(),
                transmissions: Vec::new(),
                has_arrived: false,
                bytes: notify.bytes().to_vec(),
            });
        if notice.transmissions.first().is_some_and(|&(_, first)| first == transport)
            && self.cseq == 1
        {
            assert_eq!(
                String::from_utf8_lossy(notify.bytes()),
                String::from_utf8_lossy(&notice.bytes),
                "a retransmission differs"
            );
        }
        notice.transmissions.push((now, transport));
    }

    /// Returns the answer, if there is one.
    pub fn receive(&mut self, message: &Message) -> Option<Vec<u8>> {
        let (cseq, tag) =
            (CSeq::of(message).unwrap().number, |name| Address::parse(message.get(name)?)?.tag());
        if let Some(status) = message.status() {
            self.last_response =
                Some((cseq, status)).filter(|_| cseq == self.cseq).or(self.last_response);
            self.remote_tag = self
                .remote_tag
                .take()
                .or(tag(Name::To).filter(|_| status.is_success()).map(str::to_owned));
            return None;
        }
        let (status, header) = self.answer?;
        let notice = self.notices.get_mut(&cseq)?;
        notice.has_arrived = true;
        let is_refused = notice.alerts.iter().any(|name| Some(&**name) == self.refuses);
        let status = if is_refused { 400 } else { status };
        Some(self.respond(message, Status(status), header))
    }

    pub fn respond(
        &self,
        notify: &Message,
        status: Status,
        header: Option<(Name, &str)>,
    ) -> Vec<u8> {
        let mut answer = Vec::new();
        let mut writer = Writer::response(&mut answer, status, notify, self.flow.ends().local, "t");
        header.inspect(|&(name, value)| _ = writer.header(name, value));
        writer.finish(b"");
        answer
    }

    /// What has arrived: alerts that shared a NOTIFY are joined by a plus, and others by a space.
    pub fn alerts(&self) -> String {
        let arrived =
            self.notices.values().filter(|notice| notice.has_arrived && !notice.alerts.is_empty());
        arrived.map(|notice| notice.alerts.join("+")).collect::<Vec<_>>().join(" ")
    }

    /// The milliseconds between the NOTIFYs that `counts`.
    pub fn gaps(&self, counts: impl Fn(&Notice) -> bool) -> Vec<u64> {
        let times: Vec<_> =
            self.notices.values().filter(|notice| counts(notice)).map(Notice::at).collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }

    pub fn last(&self) -> &Notice {
        self.notices.values().next_back().unwrap()
    }
}

fn name_of(part: &Part) -> String {
    let alert =
        cap::read(part.content, None, &Dialect::default()).unwrap().remove(0).unwrap().alert;
    alert.key.identifier
        + if alert.codes.contains(&SHORTENED_CODE.to_owned()) { "-short" } else { "" }
}
