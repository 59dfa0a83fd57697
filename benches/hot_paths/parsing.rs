//! Measures parsing a SUBSCRIBE, its filter, an alert, and a stream of answers to NOTIFYs. The
//! answers matter most, since every delivery brings one.

use std::hint::black_box;

use capcast_protocol::cap::{self, Dialect};
use capcast_protocol::filter::{self, Interest};
use capcast_protocol::location::{Location, Position};
use capcast_protocol::service::Services;
use capcast_protocol::sip::{Frame, Framer, Message, Request};
use criterion::{Criterion, Throughput};

const DIALOG: &str = "From: <sip:alerts@alerts.example>;tag=5f3c9a1e77b2d408\r\n\
    To: <sip:anna@phone.example>;tag=83bd01c2\r\nCall-ID: 0c5a7e12f9b34d68a1c7\r\n";
const VIA: &str = "Via: SIP/2.0/TCP 192.0.2.1:5060;branch=z9hG4bK0000000f42405f3c9a1e77b2d408\r\n";

pub fn run(criterion: &mut Criterion) {
    let answers =
        format!("SIP/2.0 200 OK\r\n{VIA}{DIALOG}CSeq: 2 NOTIFY\r\nContent-Length: 0\r\n\r\n")
            .repeat(200);
    let subscribe = format!(
        "SUBSCRIBE sip:alerts@alerts.example SIP/2.0\r\n{VIA}Max-Forwards: 70\r\n{DIALOG}CSeq: 2 SUBSCRIBE\r\n\
         Contact: <sip:anna@198.51.100.7>\r\nEvent: common-alerting-protocol\r\nContent-Length: 0\r\n\r\n"
    );
    let place =
        Location::Circle { centre: Position { latitude: 52.52, longitude: 13.4 }, radius: 500.0 };
    let filter = Interest { locations: vec![place], services: Services::ALL }.to_xml("1");
    let alert = include_bytes!("../../engine/examples/storm.xml");

    let mut group = criterion.benchmark_group("parsing");
    group.bench_function("subscribe", |bencher| {
        bencher.iter(|| {
            Request::check(&Message::parse(black_box(subscribe.as_bytes())).unwrap()).unwrap().cseq
        });
    });
    group.bench_function("filter", |bencher| {
        bencher.iter(|| filter::read(black_box(filter.as_bytes()), None).unwrap())
    });
    group.bench_function("alert", |bencher| {
        bencher.iter(|| cap::read(black_box(alert), None, &Dialect::default()).unwrap())
    });
    group.throughput(Throughput::Elements(200)).bench_function(
        "200 answers in a stream",
        |bencher| {
            let each = |frame: Frame| {
                let Frame::PlainOk(answer) = frame else { unreachable!("these are plain") };
                black_box(answer.branch);
            };
            bencher.iter(|| Framer::skimming().feed(black_box(answers.as_bytes()), each).unwrap());
        },
    );
}
