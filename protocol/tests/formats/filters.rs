//! Proves that subscription filters are read in each spelling and can be written again, and that
//! each fault is named.

use capcast_protocol::cap::Category;
use capcast_protocol::filter::{self, Filter, FilterError, Interest};
use capcast_protocol::location::{Location, Position};
use capcast_protocol::service::Services;
use proptest::prelude::*;

fn at(latitude: f64, longitude: f64) -> Position {
    Position { latitude, longitude }
}

fn every_shape() -> Interest {
    let centre = at(-33.5, 151.25);
    let ring = vec![at(1.0, 1.0), at(1.0, 2.0), at(2.0, 2.0), at(1.0, 1.0)];
    let locations = vec![
        Location::Point(centre),
        Location::Circle { centre, radius: 850.5 },
        Location::Ellipse { centre, semi_major: 900.0, semi_minor: 40.0, orientation: 90.0 },
        Location::ArcBand {
            centre,
            inner_radius: 5.0,
            outer_radius: 70.0,
            start: 350.0,
            opening: 20.0,
        },
        Location::Polygon { exterior: ring.clone(), interiors: vec![ring] },
        Location::Civic(vec![("country", "AU".into()), ("A1", "N<S & W".into())]),
    ];
    Interest { locations, services: Services::from(Category::Fire).union(Category::Met.into()) }
}

fn read_changed(old: &str, new: &str) -> Result<Vec<Filter>, FilterError> {
    let text = every_shape().to_xml("1");
    assert!(text.contains(old), "{old}");
    filter::read(text.replace(old, new).as_bytes(), None)
}

#[test]
fn other_spellings_give_the_same_filter() {
    let pos_list = "<gml:posList>1 1 1 2 2 2 1 1 </gml:posList>";
    for (old, new) in [
        ("id=", "uri='sip:someone@else.example' enabled='1' id="),
        ("9102\">90", "9101\">1.5707963267948966"),
        (
            pos_list,
            "<gml:pos>1 1</gml:pos><gml:pos>1 2</gml:pos><gml:pos>2 2</gml:pos><gml:pos>1 1</gml:pos>",
        ),
        ("1 1 1 2", "1e0 +1<!-- corner -->\n1 2"),
        ("def:crs:EPSG::4326", "def::crs:EPSG:6.6:4326"),
        ("met urn", "met</af:serviceFilter><af:serviceFilter>urn"),
        ("</gs:Circle>", "</gs:Circle></af:alertArea></trigger><trigger><af:alertArea>"),
        (">AU<", ">\n AU <"),
    ] {
        assert_eq!(read_changed(old, new).unwrap()[0].interest, Some(every_shape()), "{new}");
    }
}

#[test]
fn each_fault_is_named() {
    for (old, new, cause) in [
        ("-33.5 151.25", "151.25 -33.5", "latitude 151.25"),
        ("151.25", "181", "longitude 181"),
        ("850.5", "NaN", "'NaN' is not a finite number"),
        ("850.5", "-1", "radius is negative"),
        ("9001\">850", "9036\">850", "unknown unit"),
        (">5<", ">71<", "innerRadius exceeds"),
        ("4326", "3857", "not WGS 84"),
        ("1 2 2 2", "1 2", "three corners"),
        ("gs:Circle", "gs:Sphere", "'Sphere' is not a Point"),
        ("warning.met", "warning.weather", "'urn:service:warning.weather' is not"),
        ("<what>", "<what><include>//info</include>", "'include' is not supported"),
        ("ns:alert-filter", "ns:other", "'serviceFilter' is not supported"),
        ("<trigger>", "<trigger><af:alertArea/>", "alertArea is empty"),
        ("id=", "uri='sip:a@b' domain='b' id=", "not both"),
        ("id=", "remove='yes' id=", "true or false"),
        ("</filter>", "</filter><filter id='1'/>", "id of its own"),
        ("<filter-set", "<!DOCTYPE x><filter-set", "DTD"),
        ("</filter-set>", "", "not well-formed"),
    ] {
        let error = read_changed(old, new).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_filter_may_be_switched_off_without_its_content() {
    let text = "<filter-set xmlns='urn:ietf:params:xml:ns:simple-filter'>\
        <filter id='a' enabled='false'><what/></filter></filter-set>";
    let expected =
        Filter { id: "a".into(), domain: None, remove: false, enabled: false, interest: None };
    assert_eq!(filter::read(text.as_bytes(), None), Ok(vec![expected]));
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn whatever_is_read_can_be_written_and_read_again(edits in crate::edits()) {
        let bytes = crate::mangled(every_shape().to_xml("1").as_bytes(), &edits);
        for interest in filter::read(&bytes, None).into_iter().flatten().filter_map(|f| f.interest) {
            let again = filter::read(interest.to_xml("1").as_bytes(), None).unwrap();
            prop_assert_eq!(again[0].interest.as_ref().map(|i| i.locations.len()), Some(interest.locations.len()));
        }
    }
}
