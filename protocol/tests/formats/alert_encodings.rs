//! Proves that an alert reads the same in each character encoding, in gzip, and inside an envelope
//! or batch. One bad alert in a batch does not spoil the others.

use capcast_protocol::cap::{self, CapError, Dialect};
use capcast_protocol::gzip;

use crate::alerts::{FLOOD, assert_flood, changed, read, read_as};

fn latin_1(text: &str) -> Vec<u8> {
    text.chars().map(|c| c as u8).collect()
}

fn utf_16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn every_encoding_says_the_same_and_keeps_its_bytes() {
    let (marked, declared) = (format!("\u{feff}{FLOOD}"), changed("UTF-8", "ISO-8859-1"));
    for (bytes, given, remark, told) in [
        (marked.clone().into_bytes(), Some("iso-8859-1"), "", None),
        (utf_16(&marked, u16::to_le_bytes), None, "", None),
        (utf_16(&marked, u16::to_be_bytes), Some("utf-8"), "", None),
        (utf_16(FLOOD, u16::to_le_bytes), None, "", Some("UTF-16LE")),
        (latin_1(&declared), None, "", None),
        (latin_1(FLOOD), Some("ISO-8859-15"), "", Some("ISO-8859-15")),
        (latin_1(&declared), Some("utf-8"), "is not UTF-8", None),
        (latin_1(FLOOD), None, "read as windows-1252", Some("windows-1252")),
        (declared.clone().into_bytes(), None, "read as UTF-8", Some("UTF-8")),
        (changed("UTF-8", "utf-16").into_bytes(), None, "read as UTF-8", Some("UTF-8")),
        (format!("\r\n \r\n{FLOOD}").into_bytes(), None, "before the XML declaration", None),
        (FLOOD.replace("><", ">\r<").into_bytes(), None, "", None),
    ] {
        let document = read_as(&bytes, given, &Dialect::default()).unwrap();
        assert_flood(&document, remark);
        assert_eq!((document.bytes, document.charset), (bytes, told));
    }
}

#[test]
fn other_code_pages_are_read_by_their_declaration() {
    let text = changed("UTF-8", "windows-1251").replace("Überflutung", "Паводок");
    let document = read_as(&encoding_rs::WINDOWS_1251.encode(&text).0, None, &Dialect::default());
    assert_eq!(document.unwrap().alert.infos[0].event, "Паводок");
    let mislabelled = text
        .replace("windows-1251", "UTF-8")
        .replace("Go to high ground", "Поднимитесь на возвышенность");
    let document =
        read_as(&encoding_rs::WINDOWS_1251.encode(&mislabelled).0, None, &Dialect::default())
            .unwrap();
    assert_eq!(
        (&*document.alert.infos[0].event, document.charset),
        ("Паводок", Some("windows-1251"))
    );
    let mut damaged = mislabelled.replace("Valley", "#").into_bytes();
    damaged.iter_mut().filter(|byte| **byte == b'#').for_each(|byte| *byte = 0xe9);
    let info = read_as(&damaged, None, &Dialect::default()).unwrap().alert.infos.remove(0);
    assert_eq!((&*info.event, &*info.areas[0].description), ("Паводок", "\u{fffd}"));
    let unknown = read_as(&latin_1(&changed("UTF-8", "x-odd")), None, &Dialect::default());
    assert!(unknown.unwrap_err().to_string().contains("'x-odd' is not supported"));
}

#[test]
fn any_white_space_may_follow_the_name_of_the_declaration() {
    for space in ["\t", "\n", "\r\n"] {
        let text = changed("<?xml ", &format!("<?xml{space}"));
        assert_eq!(
            read_as(text.as_bytes(), None, &Dialect::default()).unwrap().bytes,
            text.as_bytes()
        );
    }
}

#[test]
fn gzip_is_undone() {
    let document =
        read_as(&gzip::compress(FLOOD.as_bytes(), 1000).unwrap(), None, &Dialect::default())
            .unwrap();
    assert_eq!(document.bytes, FLOOD.as_bytes());
}

fn bare() -> &'static str {
    FLOOD.split_once('\n').unwrap().1
}

fn envelope(status: &str) -> String {
    format!(
        "<e:EDXLDistribution xmlns:e='urn:oasis:names:tc:emergency:EDXL:DE:1.0'>\
         <e:distributionStatus>{status}</e:distributionStatus><e:contentObject><e:xmlContent>\
         <e:embeddedXMLContent>{}</e:embeddedXMLContent></e:xmlContent></e:contentObject></e:EDXLDistribution>",
        bare()
    )
}

#[test]
fn an_envelope_yields_its_alert_as_a_document() {
    let document = read(&envelope("Actual")).unwrap();
    assert_flood(&document, "unwrapped from 'EDXLDistribution'");
    assert_eq!(String::from_utf8(document.bytes).unwrap(), bare());
}

#[test]
fn an_exercise_envelope_cannot_carry_a_live_alert() {
    assert_eq!(
        read(&envelope("Exercise")).unwrap_err(),
        CapError::EnvelopeStatus("'Exercise'".into())
    );
}

#[test]
fn one_bad_alert_in_a_batch_spares_the_others() {
    let namespace = " xmlns=\"urn:oasis:names:tc:emergency:cap:1.2\"";
    let member = bare().replace(namespace, "");
    let batch = format!("<alerts{namespace}>{}{member}</alerts>", member.replace("f-2", ""));
    let read = cap::read(batch.as_bytes(), None, &Dialect::default()).unwrap();
    assert_eq!(read[0].as_ref().unwrap_err(), &CapError::Missing("identifier"));
    assert_eq!(read[1].as_ref().unwrap().bytes, bare().as_bytes());
}
