//! Proves that alerts are read, repaired or refused as they should be, and can be written and read
//! again. It also covers the shorter copies, drills and Cancels that are made from them.

use capcast_protocol::cap::{
    self, CapError, Category, Certainty, Dialect, Document, SHORTENED_CODE, Scope, Severity,
};
use proptest::prelude::*;

pub const FLOOD: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
<alert xmlns=\"urn:oasis:names:tc:emergency:cap:1.2\"><identifier>f-2</identifier>\
<sender>river@agency.example</sender><sent>2030-03-01T12:00:00+01:00</sent><status>Actual</status>\
<msgType>Update</msgType><scope>Public</scope>\
<references>river@agency.example,f-1,2030-03-01T09:00:00-00:00</references>\
<info><category>Met</category><event>Überflutung</event><urgency>Immediate</urgency>\
<severity>Severe</severity><certainty>Likely</certainty><expires>2030-03-01T18:00:00+01:00</expires>\
<instruction>Go to high ground.</instruction><area><areaDesc>Valley</areaDesc>\
<polygon>50,8 50,9 51,9 50,8</polygon><circle>50,8 2.5</circle>\
<geocode><valueName>ZONE</valueName><value>7</value></geocode></area></info></alert>";

pub fn read_as(
    bytes: &[u8],
    charset: Option<&str>,
    dialect: &Dialect,
) -> Result<Document, CapError> {
    cap::read(bytes, charset, dialect)?.remove(0)
}

pub fn read(text: &str) -> Result<Document, CapError> {
    read_as(text.as_bytes(), None, &Dialect::default())
}

pub fn changed(old: &str, new: &str) -> String {
    assert!(FLOOD.contains(old), "{old}");
    FLOOD.replace(old, new)
}

/// Asserts that `document` says what `FLOOD` says, with a remark that has `remark` in it, or none.
#[track_caller]
pub fn assert_flood(document: &Document, remark: &str) {
    assert_eq!(document.alert, read(FLOOD).unwrap().alert);
    let remarks: Vec<_> = document.remarks.iter().map(|remark| remark.text.as_str()).collect();
    let remarks = remarks.join("; ");
    assert!(
        remarks.contains(remark) && remarks.is_empty() == remark.is_empty(),
        "{remark}: {remarks}"
    );
}

#[test]
fn a_clean_alert_is_read_and_written() {
    let Document { alert, bytes, charset, .. } = read(FLOOD).unwrap();
    assert_eq!((&bytes[..], charset), (FLOOD.as_bytes(), None));
    assert_eq!(alert.key.to_string(), "river@agency.example,f-2,2030-03-01T12:00:00+01:00");
    assert_eq!(alert.end().to_string(), "2030-03-01T17:00:00Z");
    assert_eq!((alert.infos[0].severity, alert.references.len()), (Severity::Severe, 1));
    assert_eq!(alert.to_xml(), FLOOD.replace('\n', ""));
}

#[test]
fn without_expires_an_alert_lasts_a_day() {
    let alert = read(&changed("2030-03-01T18:00:00+01:00", "")).unwrap().alert;
    assert_eq!(alert.end().to_string(), "2030-03-02T11:00:00Z");
}

#[test]
fn other_forms_say_the_same_and_each_repair_is_remarked() {
    for (old, new, remark) in [
        ("cap:1.2", "cap:1.1", ""),
        ("<alert ", "<?xml-stylesheet href='a.xsl'?><!-- <alert> --><alert ", ""),
        ("high ground", "<![CDATA[high]]> gro<!-- c -->und", ""),
        ("50,9 51", "50,9<!-- 0,0 --> 51", ""),
        ("<circle>", "<polygon/><circle> </circle><circle>", ""),
        ("12:00:00+01:00", "06:00:00-05:00", ""),
        (" xmlns=\"urn:oasis:names:tc:emergency:cap:1.2\"", "", "no namespace"),
        ("high", "<b>high</b>", "markup in <instruction>"),
        (
            "<status>Actual</status><msgType>Update</msgType>",
            "<msgType>Update</msgType><status>Actual</status>",
            "out of order",
        ),
        (">Actual<", "> ACTUAL\n<", "'ACTUAL' in <status> was read as Actual"),
        ("12:00:00+01:00", "11:00:00Z", "Z in a time"),
        ("12:00:00+01:00", "12:00:00.250+01:00", "fractions"),
        ("12:00:00+01:00", "12:00:00+0100", "lacks its colon"),
        ("<valueName>ZONE</valueName><value>7</value>", "ZONE=7", "name=value"),
        ("<circle>", "<Polygon>8,50</Polygon><circle>", "'Polygon' in <area> is not a CAP element"),
        ("<instruction>", "<onset>soon</onset><instruction>", "<onset> holds 'soon'"),
        (
            "</references>",
            " river@agency.example,f-2,2030-03-01T11:00:00+00:00</references>",
            "to itself",
        ),
        ("</references>", " f-0</references>", "'f-0' is not sender,identifier,sent"),
    ] {
        assert_flood(&read(&changed(old, new)).unwrap(), remark);
    }
    let prefixed = FLOOD.replace("</", "</c:").replace("><", "><c:").replace("<c:/", "</");
    assert_flood(&read(&prefixed.replace("<alert xmlns", "<c:alert xmlns:c")).unwrap(), "");
}

#[test]
fn what_is_wrong_or_ambiguous_is_refused_with_its_cause() {
    let hidden = "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'><Object>\
        <info xmlns='urn:oasis:names:tc:emergency:cap:1.2'/></Object></Signature></alert>";
    let attributes: String = (0..99).map(|n| format!(" a{n}='>'")).collect();
    for (old, new, cause) in [
        ("</alert>", "", "not well-formed"),
        ("<alert ", "<!DOCTYPE alert []><alert ", "DTD"),
        ("high", &("<b>".repeat(70) + &"</b>".repeat(70)), "more than 64 deep"),
        ("<info>", &format!("<info{attributes}>"), "more than 64 attributes"),
        ("cap:1.2", "other", "root element 'alert'"),
        (">f-2<", "><", "<identifier> is missing"),
        ("<scope>Public</scope>", "", "<scope> is missing"),
        (">Actual<", ">Real<", "<status> holds 'Real'"),
        ("</status>", "</status><status>Test</status>", "<status> appears more than once"),
        ("12:00:00+01:00", "12:00:00", "no UTC offset"),
        ("<sent>2030", "<sent>2573", "Buddhist-era"),
        ("<expires>2030-03-01", "<expires>2030-02-30", "<expires> holds"),
        ("</alert>", hidden, "'info' is inside a signature"),
    ] {
        let error = read(&changed(old, new)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_dialect_settles_what_is_ambiguous() {
    let time_zone = jiff::tz::TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").ok();
    let dialect = Dialect { time_zone, buddhist_era: true, longitude_first: false };
    let read = |text: String| read_as(text.as_bytes(), None, &dialect);
    assert_flood(&read(changed("+01:00", "")).unwrap(), "time_zone");
    assert_flood(&read(changed("2030", "2573")).unwrap(), "Buddhist era");
    let repeated_hour = read(changed("03-01T18:00:00+01:00", "10-27T02:30:00"));
    assert!(matches!(repeated_hour, Err(CapError::ClockChange { .. })));
}

#[test]
fn version_1_0_may_leave_out_scope_and_category() {
    let text = changed("urn:oasis:names:tc:emergency:cap:1.2", "http://www.incident.com/cap/1.0")
        .replace("<scope>Public</scope>", "")
        .replace("<category>Met</category>", "")
        .replace("Likely", "Very Likely");
    let Document { alert, remarks, .. } = read(&text).unwrap();
    assert_eq!((alert.scope, alert.infos[0].certainty), (Scope::Public, Certainty::Likely));
    assert_eq!(
        (&alert.infos[0].categories[..], remarks.iter().count()),
        (&[Category::Other][..], 0)
    );
}

#[test]
fn references_may_have_spaces_and_dated_identifiers() {
    let list = "a b, 2030-01-01T00:00:00Z:1, 2030-01-01T00:00:00Z,c,d,e,2030-01-02T00:00:00Z\n";
    let alert = read(&changed("<references>", &format!("<references>{list}"))).unwrap().alert;
    let names: Vec<_> =
        alert.references.iter().map(|key| (&*key.sender, &*key.identifier)).collect();
    assert_eq!(
        names,
        [("a b", "2030-01-01T00:00:00Z:1"), ("c", "d,e"), ("river@agency.example", "f-1")]
    );
}

#[test]
fn a_bad_info_does_not_stop_a_cancel() {
    let document = read(&changed("Update", "Cancel").replace("50,9", "north")).unwrap();
    assert_eq!((document.alert.references.len(), document.alert.infos.len()), (1, 0));
}

#[test]
fn a_shorter_copy_gives_up_the_least_that_it_can() {
    let sound = format!(
        "<resource><resourceDesc>Siren</resourceDesc><derefUri>{}</derefUri></resource><area>",
        "A".repeat(9000)
    );
    let alert =
        read(&changed("<area>", &sound).replace("50,9 ", &"50,9 ".repeat(600))).unwrap().alert;
    for (limit, polygons) in [(5000, 1), (1000, 0)] {
        let text = alert.shortened(limit);
        let Document { alert: short, remarks, .. } = read(&text).unwrap();
        assert!(text.len() <= limit && remarks.iter().count() == 0, "{text}");
        assert_eq!((&short.key, &short.codes[..]), (&alert.key, &[SHORTENED_CODE.to_owned()][..]));
        assert_eq!(short.infos[0].instruction, "Go to high ground.");
        assert_eq!(
            (short.infos[0].resources.len(), short.infos[0].areas[0].polygons.len()),
            (0, polygons)
        );
    }
}

#[test]
fn even_a_vast_text_in_many_languages_can_be_shortened() {
    let mut alert = read(FLOOD).unwrap().alert;
    alert.infos[0].description = "ü<".repeat(30_000);
    alert.infos = vec![alert.infos[0].clone(); 60];
    alert.infos[59].severity = Severity::Extreme;
    let text = alert.shortened(8000);
    assert!(text.len() <= 8000);
    assert_eq!(read(&text).unwrap().alert.infos[0].severity, Severity::Extreme);
}

#[test]
fn a_drill_starts_now_and_can_end_nothing() {
    let now = "2040-01-01T00:00:00Z".parse().unwrap();
    let drill = read(&read(FLOOD).unwrap().alert.drill(now).to_xml()).unwrap().alert;
    assert_eq!(
        (drill.status, drill.supersedes(), drill.references.len()),
        (cap::Status::Exercise, false, 0)
    );
    assert_eq!(drill.end().to_string(), "2040-01-01T06:00:00Z");
    let over = read(&changed("T18:00", "T11:00")).unwrap().alert;
    assert_eq!(over.drill(now).end().to_string(), "2040-01-01T01:00:00Z");
}

#[test]
fn a_cancellation_names_the_whole_chain() {
    let alert = read(FLOOD).unwrap().alert;
    let cancel = read(&alert.cancellation(alert.end(), "<over>").to_xml()).unwrap().alert;
    assert_eq!(cancel.references, [alert.references[0].clone(), alert.key]);
    assert_eq!((cancel.message_type, &*cancel.note), (cap::MessageType::Cancel, "<over>"));
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn whatever_is_read_can_be_written_and_read_again(edits in crate::edits()) {
        if let Ok(document) = read_as(&crate::mangled(FLOOD.as_bytes(), &edits), None, &Dialect::default()) {
            prop_assert_eq!(read(&document.alert.to_xml()).unwrap().alert.key.sent, document.alert.key.sent);
        }
    }
}
