//! Measures writing one NOTIFY, with a small body and with one of the usual size. The buffer is
//! used again each time, so allocation is not counted.

use std::hint::black_box;

use capcast_protocol::mime;
use capcast_protocol::sip::{
    Hex, Name, Notify, Rates, SubscriptionState, Transport, Writer, via_start,
};
use criterion::Criterion;

pub fn run(criterion: &mut Criterion) {
    let notify = Notify {
        remote_target: "sip:anna@198.51.100.7",
        routes: "<sip:192.0.2.9;transport=tcp;lr>".into(),
        strict_routing: false,
        via_start: &via_start(Transport::Tcp, "192.0.2.1:5060"),
        wants_rport: false,
        branch: Hex([0x5a; 14]),
        local_uri: "sip:alerts@alerts.example",
        local_tag: Hex([0xa5; 8]),
        remote_uri: ["sip:anna@", "phone.example"],
        remote_tag: "83bd01c2",
        call_id: "0c5a7e12f9b34d68a1c7",
        cseq: 2,
        contact: "<sip:alerts@192.0.2.1:5060;transport=tcp;gr>",
        event_id: "",
        state: SubscriptionState::Active { expires: Some(3599) },
        rates: Rates::default(),
    };
    let (mut group, mut out) = (criterion.benchmark_group("encoding"), Vec::new());
    for body in [vec![b'x'; 800], vec![b'x'; 6000]] {
        group.bench_function(format!("a NOTIFY with {} bytes", body.len()), |bencher| {
            bencher.iter(|| {
                out.clear();
                black_box(&notify).write(&mut out);
                let mut writer = Writer::resume(&mut out);
                writer.header(Name::ContentType, mime::CAP);
                writer.finish(&body);
                black_box(&out);
            });
        });
    }
}
