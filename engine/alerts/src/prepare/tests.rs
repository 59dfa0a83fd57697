//! The limits that hold for all the alerts of a request together.

use capcast_protocol::sip::Message;

use super::*;

fn alert(area: &str, note: &str) -> String {
    format!(
        "<alert xmlns='urn:oasis:names:tc:emergency:cap:1.2'><identifier>a</identifier>\
         <sender>a@b</sender><sent>2030-01-01T00:00:00-00:00</sent><status>Actual</status>\
         <msgType>Alert</msgType><scope>Public</scope><note>{note}</note>\
         <info><event>Storm</event><area>{area}</area></info></alert>"
    )
}

/// For each alert whether it could be prepared, or else the status that refuses them all.
fn outcome(contents: &[&[u8]]) -> Result<Vec<bool>, u16> {
    let head = b"PUBLISH sip:a@b SIP/2.0\r\nContent-Type: application/cap+xml\r\n\r\n";
    let message = Message::parse(head).unwrap();
    let parts: Vec<_> =
        contents.iter().map(|&content| Part { content, ..Part::of(&message) }).collect();
    let candidates = prepare_parts(&parts, &Publisher::default(), &Gazetteer::default());
    Ok(candidates.map_err(|refusal| refusal.status().0)?.iter().map(Result::is_ok).collect())
}

#[test]
fn parts_count_together_as_they_are_once_unpacked() {
    let plain = alert("", &" ".repeat(ALERT_BYTES * 2 / 5)).into_bytes();
    let packed = gzip::compress(&plain, plain.len()).unwrap();
    let damaged = &packed[..packed.len() - 4];
    assert_eq!(outcome(&[&packed, &plain]), Ok(vec![true, true]));
    assert_eq!(outcome(&[&packed, damaged]), Ok(vec![true, false]));
    assert_eq!(outcome(&[&packed, &plain, &packed]), Err(413));
    assert_eq!(outcome(&[damaged; 3]), Err(413));
}

#[test]
fn the_alerts_of_all_parts_count_as_one_batch() {
    let half = format!("<alerts>{}</alerts>", alert("", "").repeat(ALERTS_PER_BATCH / 2));
    assert_eq!(outcome(&[half.as_bytes(); 2]), Ok(vec![true; ALERTS_PER_BATCH]));
    assert_eq!(outcome(&[half.as_bytes(), half.as_bytes(), alert("", "").as_bytes()]), Err(425));
}

#[test]
fn one_intricate_alert_spares_the_others_but_many_refuse_the_request() {
    let [small, large] =
        [1, 20_000].map(|count| alert(&"<circle>0,0 2000</circle>".repeat(count), ""));
    assert_eq!(outcome(&[large.as_bytes(), small.as_bytes()]), Ok(vec![false, true]));
    assert_eq!(outcome(&[large.as_bytes(), large.as_bytes(), small.as_bytes()]), Ok(vec![false]));
}
