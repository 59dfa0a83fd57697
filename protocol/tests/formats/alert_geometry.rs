//! Proves that untidy polygons and circles in an alert are repaired, and that text which is no
//! shape is refused.

use capcast_protocol::cap::{Area, Dialect};

use crate::alerts::{assert_flood, changed, read, read_as};

const RING: &str = "50,8 50,9 51,9 50,8";

fn area(old: &str, new: &str) -> Area {
    read(&changed(old, new)).unwrap().alert.infos.remove(0).areas.remove(0)
}

#[test]
fn untidy_shapes_are_repaired() {
    for (old, new, remark) in [
        (RING, "\n +50.0,+8\t50,9\r\n51,9   5e1,8 ", ""),
        (RING, "50, 8 50 , 9 51 ,9 50,8", "stray commas"),
        (RING, "50,8, 50,9, 51,9, 50,8,", "stray commas"),
        (RING, "((50,8 50,9 51,9 50,8))", "parentheses"),
        (RING, "(50, 8) (50,9) (51),9 (50,8)", "parentheses"),
        (RING, "50,8 50,9 51,9", "open polygon"),
        (RING, "50,8,0 50,9,0 51,9,0 50,8,0", "altitudes"),
        (RING, "50,-352 50,9 51,9 50,8", "past 180"),
        ("50,8 2.5", "50, 8, 2.5", "circle's punctuation"),
    ] {
        assert_flood(&read(&changed(old, new)).unwrap(), remark);
    }
}

#[test]
fn what_is_not_a_shape_is_refused() {
    for (old, new, cause) in [
        (RING, "8 50, 9 50, 9 51, 8 50", "holds '8' where"),
        (RING, "50,1,8,2 50,1,9,2 51,1,9,2", "holds '50,1,8,2'"),
        (RING, "50,8 50,9 51", "holds '51'"),
        (RING, "50,8 50,NaN 51,9", "holds '50,NaN'"),
        (RING, "99.9,9.3 99.8,9.3 99.8,9.4", "latitude 99.9 is beyond 90"),
        (RING, "50,800 50,9 51,9", "longitude 800"),
        (RING, &"1,1 ".repeat(500_001), "more than 500000 vertices"),
        ("50,8 2.5", "50,8", "circle '50,8'"),
        ("50,8 2.5", "50,8 -1", "circle '50,8 -1'"),
    ] {
        let error = read(&changed(old, new)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn rings_run_together_are_parted_at_their_parentheses() {
    let rings = area(RING, "50,8 50,9 51,9 50),8 10,(1 10,2 11,2 10),1").polygons;
    let starts: Vec<_> = rings.iter().map(|ring| (ring[0].latitude, ring.len())).collect();
    assert_eq!(starts, [(50.0, 4), (10.0, 4)]);
}

#[test]
fn a_collapsed_ring_is_kept() {
    assert_eq!(area(RING, "50,8 50,9").polygons[0].len(), 3);
    assert_eq!(area(RING, "50,8").polygons[0].len(), 1);
}

#[test]
fn an_excluded_polygon_is_a_hole_and_no_geocode() {
    let area =
        area("ZONE</valueName><value>7", &format!("EXCLUDE_POLYGON</valueName><value>{RING}"));
    assert_eq!((area.holes, area.geocodes), (area.polygons, vec![]));
}

#[test]
fn a_dialect_may_put_longitude_first() {
    let text = changed(RING, "8,50 9,50 9,51 8,50").replace("50,8 2.5", "8,50 2.5");
    let dialect = Dialect { longitude_first: true, ..Dialect::default() };
    assert_flood(&read_as(text.as_bytes(), None, &dialect).unwrap(), "longitude,latitude");
}
