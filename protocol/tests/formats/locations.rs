//! Proves that the right location and usage rules are taken from a PIDF-LO document.

use capcast_protocol::location::{Location, Position};
use capcast_protocol::pidf::{Pidf, PidfError};

fn read(holders: &[(&str, &str, &str)]) -> Result<Pidf, PidfError> {
    let holder = |(name, place, rules): &(&str, &str, &str)| {
        format!(
            "<{name}><gp:geopriv><gp:location-info>{place}</gp:location-info><gp:usage-rules>{rules}</gp:usage-rules></gp:geopriv></{name}>"
        )
    };
    let text = format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:gp='urn:ietf:params:xml:ns:pidf:geopriv10' \
        xmlns:gml='http://www.opengis.net/gml' xmlns:gs='http://www.opengis.net/pidflo/1.0'>{}</presence>",
        holders.iter().map(holder).collect::<String>()
    );
    Pidf::read(text.as_bytes(), None)
}

fn point(latitude: u8) -> String {
    format!("<gml:Point><gml:pos>{latitude} 8</gml:pos></gml:Point>")
}

#[test]
fn a_device_comes_before_a_tuple_and_a_person_last() {
    let (one, two, three) =
        (point(1), point(2), format!("<gml:location>{}</gml:location>", point(3)));
    let all = [("dm:person", &*one, ""), ("tuple", &two, ""), ("dm:device", &three, "")];
    for count in 1..=3 {
        assert_eq!(read(&all[..count]).unwrap().location.pin().unwrap().latitude, count as f64);
    }
    assert_eq!(read(&[("tuple", "", "")]), Err(PidfError::Empty));
}

#[test]
fn a_sphere_is_the_circle_under_it() {
    let sphere = "<gs:Sphere srsName='urn:ogc:def:crs:EPSG::4979'><gml:pos>50 8 120</gml:pos>\
        <gs:radius uom='urn:ogc:def:uom:EPSG::9001'>30</gs:radius></gs:Sphere>";
    let centre = Position { latitude: 50.0, longitude: 8.0 };
    assert_eq!(
        read(&[("tuple", sphere, "")]).unwrap().location,
        Location::Circle { centre, radius: 30.0 }
    );
}

#[test]
fn usage_rules_forbid_by_default_and_are_written_as_they_were_read() {
    let plain = read(&[("tuple", &point(1), "")]).unwrap();
    assert!(!plain.may_pass_on && plain.keep_until.is_none());
    let rules = "<gp:retransmission-allowed>yes\n</gp:retransmission-allowed><gp:retention-expiry>2030-01-01T00:00:00Z\n</gp:retention-expiry>";
    let ruled = read(&[("tuple", &point(1), rules)]).unwrap();
    assert!(ruled.may_pass_on && ruled.keep_until.is_some());
    assert_eq!(Pidf::read(ruled.to_xml("sip:a\"b@c").as_bytes(), None), Ok(ruled));
}
