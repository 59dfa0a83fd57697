//! Proves that the SIP parser accepts unusual but legal messages, and names the fault in illegal
//! ones. The cases follow those that RFC 4475 describes, in messages of our own.

use capcast_protocol::sip::{Defect, Event, Message, Method, Name, Request, Status, Uri};
use proptest::prelude::*;

pub const PLAIN: &str = "OPTIONS sip:alerts@alerts.example SIP/2.0\r\n\
    Via: SIP/2.0/UDP 192.0.2.7:5062;branch=z9hG4bKone\r\n\
    From: <sip:ann@phone.example>;tag=t1\r\n\
    To: <sip:alerts@alerts.example>\r\n\
    Call-ID: c1\r\n\
    CSeq: 4 OPTIONS\r\n\
    Content-Length: 0\r\n\r\n";

fn changed(old: &str, new: &str) -> String {
    assert!(PLAIN.contains(old), "{old}");
    PLAIN.replace(old, new)
}

fn defect(text: &str) -> Option<Defect> {
    Request::check(&Message::parse(text.as_bytes()).unwrap()).err()
}

#[test]
fn folding_compact_names_and_odd_spacing_change_nothing() {
    let text = "\r\nSUBSCRIBE sip:alerts@alerts.example;odd SIP/2.0\r\n\
        tO :\r\n sip:alerts@alerts.example ;  tag  = ours\r\n\
        F\t: \"A \\\"<;,\\\\\"  <sip:ann@phone.example;tag=no>\r\n ;\r\n\ttag = theirs\r\n\
        v : SIP / 2.0\r\n /TCP\r\n [2001:db8::7] : 5062 ; branch = z9hG4bKa ,\r\n SIP/2.0/ODD b\r\n\
        i:c1\r\ncseq: 0007\r\n SUBSCRIBE\r\nX-Odd: ;;,,\"\r\ns:\r\n\
        O: common-alerting-protocol ; ID = 9;max-rate=0.1\r\nL: 002\r\n\r\nhi";
    let message = Message::parse(text.as_bytes()).unwrap();
    let request = Request::check(&message).unwrap();
    assert_eq!((request.method, request.cseq, request.call_id), (Method::Subscribe, 7, "c1"));
    assert_eq!((request.to.tag(), request.sender_tag()), (Some("ours"), "theirs"));
    assert_eq!((request.branch(), message.branch()), ("z9hG4bKa", Some("z9hG4bKa")));
    assert_eq!(request.via.sent_by.ip(), "2001:db8::7".parse().ok());
    assert_eq!((request.via.sent_by.port, message.body()), (Some(5062), &b"hi"[..]));
    let event = Event::of(&message).unwrap().unwrap();
    assert_eq!((event.id, event.rates.max.unwrap().interval_milliseconds()), ("9", 10_000));
}

#[test]
fn unusual_but_legal_forms_are_accepted() {
    for (old, new) in [
        ("From: <", "From: Ann<"),
        ("From: <", "From: \"nul \\\0 Ä\" <"),
        ("<sip:ann@phone.example>", "<isbn:123>"),
        ("sip:alerts@alerts.example SIP", "sip:a;b=c%40d?e:pw@alerts.example SIP"),
        (";branch=z9hG4bKone", ""),
        (";tag=t1", ""),
        ("Content-Length: 0\r\n", ""),
        ("OPTIONS", "!odd-Method_%41"),
        ("Call-ID: c1", "Call-ID: c1(<:\\/\"][?}{"),
        ("Call-ID", &("Via: SIP/2.0/SCTP hop.example\r\n".repeat(70) + "Call-ID")),
        ("\r\n", "\n"),
    ] {
        assert_eq!(defect(&changed(old, new)), None, "{new}");
    }
}

#[test]
fn each_fault_is_named() {
    for (old, new, expected) in [
        ("SIP/2.0\r\nVia", "SIP/3.1\r\nVia", Defect::Version),
        ("alerts.example SIP", "alerts.example; lr SIP", Defect::StartLine),
        ("sip:alerts@alerts.example SIP", "<sip:alerts@alerts.example> SIP", Defect::RequestUri),
        ("sip:alerts@alerts.example SIP", "gopher://alerts.example SIP", Defect::Scheme),
        (";branch=z9hG4bKone", ";;,;", Defect::Malformed(Name::Via)),
        (":5062", ":65536", Defect::Malformed(Name::Via)),
        ("From: <", "From: \"Ann <", Defect::Malformed(Name::From)),
        ("From: <", "From: Doe, Ann <", Defect::Malformed(Name::From)),
        ("tag=t1", "tag=\"t\r\n 1\"", Defect::Malformed(Name::From)),
        ("CSeq: 4", "CSeq: 99999999999999999999999", Defect::Malformed(Name::CSeq)),
        ("4 OPTIONS", "4 INVITE", Defect::MethodMismatch),
        ("Call-ID: c1\r\n", "", Defect::Missing(Name::CallId)),
        ("Call-ID: c1", "Call-ID: c1\r\ni: c2", Defect::Repeated(Name::CallId)),
        ("Call-ID: c1", "Call-ID: c1\r\nno colon", Defect::HeaderLine),
        ("Length: 0", "Length: 9", Defect::ShortBody),
        ("Length: 0", "Length: -1", Defect::Malformed(Name::ContentLength)),
        ("Length: 0", "Length: 0\r\nl: 1", Defect::Repeated(Name::ContentLength)),
        ("\r\n\r\n", "\r\n", Defect::UnendedHead),
        ("Call-ID", &("Route: <sip:a>\r\n".repeat(600) + "Call-ID"), Defect::HeadTooLarge),
    ] {
        assert_eq!(defect(&changed(old, new)), Some(expected), "{new}");
    }
}

#[test]
fn surplus_bytes_in_a_datagram_are_dropped() {
    let twice = PLAIN.repeat(2);
    assert_eq!(Message::parse(twice.as_bytes()).unwrap().bytes(), PLAIN.as_bytes());
    assert!(Message::parse(b"\r\n\r\n").is_none());
}

#[test]
fn only_sound_status_lines_give_a_status() {
    let status =
        |line: &str| Message::parse(format!("{line}\r\n\r\n").as_bytes()).unwrap().status();
    assert_eq!(status("SIP/2.0 200 всё в порядке"), Some(Status::OK));
    assert_eq!(status("SIP/2.0 100 "), Some(Status(100)));
    for line in ["SIP/2.0 2000 OK", "SIP/2.0 099 Low", "SIP/2.0 20", "SIP/"] {
        assert_eq!(status(line), None, "{line}");
    }
}

#[test]
fn a_user_part_is_unescaped_once() {
    let is_drills =
        |user: &str| Uri::parse(&format!("sip:{user}@a.example")).unwrap().user_is("drills");
    assert!(is_drills("%64rills") && is_drills("Drills"));
    assert!(!is_drills("%2564rills") && !is_drills("drills%00") && !is_drills("drills%"));
}

proptest! {
    #![proptest_config(crate::seeded(4000))]

    #[test]
    fn a_mangled_request_is_answered_with_one_whole_message(edits in crate::edits()) {
        let bytes = crate::mangled(PLAIN.as_bytes(), &edits);
        let message = Message::parse(&bytes).unwrap();
        let status = Request::check(&message).map_or_else(Defect::status, |_| Status::OK);
        let mut out = Vec::new();
        let source = "192.0.2.9:1".parse().unwrap();
        capcast_protocol::sip::Writer::response(&mut out, status, &message, source, "t").finish(b"");
        let response = Message::parse(&out).unwrap();
        prop_assert_eq!((response.status(), response.bytes()), (Some(status), &out[..]));
    }
}
