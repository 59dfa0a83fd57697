//! Proves that the same messages are found in a stream wherever it is cut, and that the shortcut
//! for a plain 200 agrees with the full parser.

use capcast_protocol::limits;
use capcast_protocol::sip::{Defect, Frame, Framer, Message, Name, PlainOk, Status};
use proptest::prelude::*;

use crate::sip_forms::PLAIN;

type Seen = Result<Vec<u8>, Defect>;

fn with_body(body: &str) -> String {
    PLAIN.replace("Length: 0", &format!("Length:\r\n {}", body.len())) + body
}

fn frames<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Seen>, Result<(), Defect>) {
    let (mut framer, mut seen) = (Framer::default(), Vec::new());
    let outcome = pieces.into_iter().try_for_each(|piece| {
        framer.feed(piece, |frame| {
            seen.push(match frame {
                Frame::PlainOk(_) => unreachable!("this framer does not skim"),
                Frame::Ping => Ok(b"ping".to_vec()),
                Frame::Message(message) => {
                    message.defect().map_or(Ok(message.bytes().to_vec()), Err)
                }
            });
        })
    });
    (seen, outcome)
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn a_stream_may_be_cut_anywhere(piece in 1_usize..500) {
        let tricky = with_body("\r\n\r\nSIP/2.0 200 OK\r\n\r\n");
        let stream = format!("\r\n{PLAIN}\r\n\r\n{tricky}{PLAIN}\r\n\0 \t{PLAIN}\r\n\r\n\0");
        let expected = [PLAIN, "ping", &tricky, PLAIN, PLAIN, "ping"].map(|text| Ok(text.into()));
        prop_assert_eq!(frames(stream.as_bytes().chunks(piece)), (expected.to_vec(), Ok(())));
    }

    #[test]
    fn cutting_a_mangled_stream_changes_nothing(edits in crate::edits(), piece in 1_usize..50) {
        let stream = crate::mangled(with_body("body").repeat(3).as_bytes(), &edits);
        prop_assert_eq!(frames(stream.chunks(piece)), frames([&stream[..]]));
    }
}

#[test]
fn an_oversized_body_is_skipped_and_the_stream_goes_on() {
    let stream = with_body(&"x".repeat(limits::FILTER_BYTES + 1)) + PLAIN;
    let expected = vec![Err(Defect::BodyTooLarge(limits::FILTER_BYTES)), Ok(PLAIN.into())];
    assert_eq!(frames(stream.as_bytes().chunks(4096)), (expected, Ok(())));
}

#[test]
fn a_stream_ends_when_the_next_message_cannot_be_found() {
    let endless = PLAIN.replace("\r\n\r\n", &"\r\nX: y".repeat(20_000));
    for text in [PLAIN.replace("Content-Length: 0\r\n", ""), PLAIN.replace(": 0", ": -3"), endless]
    {
        let (seen, outcome) = frames((text + PLAIN).as_bytes().chunks(1000));
        assert_eq!(seen, [Err(outcome.unwrap_err())]);
    }
}

const OK: &str = "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP h;branch=z9hG4bKab;rport=5\r\nFrom: <sip:a@b>;tag=1\r\n\
    To: <sip:c@d>\r\nCall-ID: e\r\nCSeq: 2 NOTIFY\r\nUser-Agent: f\r\nContent-Length: 0\r\n\r\n";

#[test]
fn only_an_answer_that_says_nothing_more_is_skimmed() {
    assert_eq!(
        PlainOk::read(OK.as_bytes()),
        Some(PlainOk { branch: b"z9hG4bKab", length: OK.len() })
    );
    for (usual, other) in [
        ("200 OK", "202 OK"),
        ("Length: 0", "Length: 01"),
        ("User-Agent", "Event"),
        ("User-Agent", "o"),
        ("User-Agent", "l"),
        ("User-Agent: f", "Content-Length: 0"),
        (";rport", "\r\n ;rport"),
        ("h;branch", "h,SIP/2.0/UDP i;branch"),
        ("\r\n\r\n", "\r\n"),
    ] {
        assert_eq!(PlainOk::read(OK.replace(usual, other).as_bytes()), None, "{other}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn a_skimmed_answer_is_what_the_parser_reads(edits in crate::edits()) {
        let bytes = crate::mangled(OK.repeat(2).as_bytes(), &edits);
        if let Some(skimmed) = PlainOk::read(&bytes).filter(|_| bytes.is_ascii()) {
            let parsed = Message::parse(&bytes).unwrap();
            prop_assert_eq!((parsed.status(), parsed.get(Name::Event)), (Some(Status::OK), None));
            prop_assert_eq!(parsed.branch().map(str::as_bytes), Some(skimmed.branch));
            prop_assert_eq!(parsed.bytes().len(), skimmed.length);
        }
    }

    #[test]
    fn skimming_finds_every_answer_wherever_the_stream_is_cut(piece in 1_usize..1500) {
        let stream = format!("{OK}\r\n{}{OK}\r\n{}", with_body(OK), OK.repeat(9));
        let (mut framer, mut seen) = (Framer::skimming(), String::new());
        for piece in stream.as_bytes().chunks(piece) {
            let letter = |frame: Frame| match frame {
                Frame::PlainOk(_) => 'a',
                Frame::Message(_) => 'm',
                Frame::Ping => 'p',
            };
            framer.feed(piece, |frame| seen.push(letter(frame))).unwrap();
        }
        prop_assert_eq!(seen, "amaaaaaaaaaa");
    }
}
