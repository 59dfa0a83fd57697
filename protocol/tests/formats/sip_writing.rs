//! Proves that responses and NOTIFYs are written with the right headers and routes, and that no
//! text can add a header.

use capcast_protocol::sip::{
    Hex, LocalTarget, Message, Name, Notify, Rates, Request, Status, SubscriptionState, Transport,
    Value, Writer, via_start,
};

use crate::sip_forms::PLAIN;

fn response(request: &str, source: &str) -> String {
    let (message, mut out) = (Message::parse(request.as_bytes()).unwrap(), Vec::new());
    Writer::response(&mut out, Status::OK, &message, source.parse().unwrap(), Hex([0xa5]))
        .finish(b"");
    String::from_utf8(out).unwrap()
}

#[test]
fn a_response_echoes_its_request_and_gains_a_tag() {
    let expected = PLAIN
        .replace("OPTIONS sip:alerts@alerts.example SIP/2.0", "SIP/2.0 200 OK")
        .replace("alerts.example>", "alerts.example>;tag=a5");
    assert_eq!(response(PLAIN, "192.0.2.7:9"), expected);
    assert_eq!(response(&expected, "192.0.2.7:9"), expected);
}

#[test]
fn the_top_via_records_the_true_source() {
    let request = PLAIN.replace("bKone", "bKone;received=10.0.0.1;rport, SIP/2.0/UDP b;rport");
    let via = "branch=z9hG4bKone;rport=9;received=2001:db8::1, SIP/2.0/UDP b;rport\r\n";
    assert!(response(&request, "[2001:db8::1]:9").contains(via));
    assert!(response(PLAIN, "192.0.2.8:9").contains("bKone;received=192.0.2.8\r\n"));
}

#[test]
fn a_response_goes_to_the_source_address_whatever_the_via_names() {
    let target = |text: &str| {
        let via = Message::parse(text.as_bytes()).unwrap().top_via().unwrap();
        via.response_address("192.0.2.8:9".parse().unwrap()).to_string()
    };
    assert_eq!(target(&PLAIN.replace("bKone", "bKone;maddr=192.0.2.99")), "192.0.2.8:5062");
    assert_eq!(target(&PLAIN.replace("bKone", "bKone;rport")), "192.0.2.8:9");
}

#[test]
fn text_cannot_add_a_header() {
    let mut out = Vec::new();
    let mut writer = Writer::request(&mut out, "OPTIONS", "sip:a");
    writer.header(Name::CallId, "x\r\nExpires: 1").warning("a", "\"quoted\", \\\r\nExpires: 2");
    writer.finish(b"");
    let message = Message::parse(&out).unwrap();
    assert_eq!(message.get(Name::Expires), None);
    assert_eq!(message.warnings().collect::<Vec<_>>(), ["\"quoted\", \\  Expires: 2"]);
}

#[test]
fn a_notify_follows_loose_and_strict_routes() {
    let routed = |routes: &str, strict_routing| {
        let mut out = Vec::new();
        let notify = Notify {
            remote_target: "sip:ann@phone.example",
            routes: routes.into(),
            strict_routing,
            via_start: &via_start(Transport::Tcp, "[::1]:5060"),
            branch: "b",
            wants_rport: false,
            local_uri: "sip:alerts@alerts.example",
            local_tag: "ours",
            remote_uri: ["sip:ann@", "home.example"],
            remote_tag: "theirs",
            call_id: "c1",
            cseq: 2,
            contact: &LocalTarget {
                secure: false,
                user: "alerts",
                host_port: "[::1]:5060",
                transport: Transport::Tcp,
            }
            .to_text(),
            event_id: "7",
            state: SubscriptionState::Active { expires: Some(60) },
            rates: Rates::default(),
        };
        notify.write(&mut out);
        Writer::resume(&mut out).finish(b"");
        let message = Message::parse(&out).unwrap();
        assert_eq!(message.get(Name::Event), Some("common-alerting-protocol;id=7"));
        assert_eq!(message.get(Name::Contact), Some("<sip:alerts@[::1]:5060;transport=tcp;gr>"));
        assert_eq!(message.get(Name::To), Some("<sip:ann@home.example>;tag=theirs"));
        assert_eq!(message.branch(), Some("z9hG4bKb"));
        let uri = Request::check(&message).unwrap().uri.without_headers;
        format!("{uri} via {}", message.get(Name::Route).unwrap_or("nothing"))
    };
    assert_eq!(routed("", false), "sip:ann@phone.example via nothing");
    assert_eq!(routed("<sip:a;lr>,<sip:b>", false), "sip:ann@phone.example via <sip:a;lr>,<sip:b>");
    assert_eq!(routed("<sip:a>,<sip:b>", true), "sip:a via <sip:b>,<sip:ann@phone.example>");
}

#[test]
fn numbers_are_written_as_the_standard_library_would() {
    (0..11_000)
        .chain([65_536, u32::MAX])
        .for_each(|number| assert_eq!(number.to_text(), number.to_string()));
}

#[test]
fn hexadecimal_is_read_and_written_for_every_byte_in_every_place() {
    for (byte, at) in (0..=u8::MAX).flat_map(|byte| (0..6).map(move |at| (byte, at))) {
        let mut bytes = [0x09, 0xaf, 0x00, 0xff, 0x9a, 0xf0];
        bytes[at] = byte;
        let mut text = Hex(bytes).to_text().into_bytes();
        assert_eq!(text, hex::encode(bytes).into_bytes());
        text[2 * at + usize::from(byte) % 2] = byte;
        assert_eq!(Hex::<6>::parse(&text).map(|read| read.0.to_vec()), hex::decode(&text).ok());
    }
    assert!(Hex::<2>::parse("abc").is_none());
}
