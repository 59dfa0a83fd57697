//! Proves that alerts in the forms that agencies really send, with geocodes, other character
//! encodings or in batches, get from publisher to subscriber.

use capcast_protocol::gzip;
use capcast_protocol::sip::Name;

use crate::harness::{Agent, SQUARE, Server, alert};

const GAZETTEER: &str = "[[gazetteer]]\nfile = 'counties.geojson'\n\
    geocodes = { SAME = '{code}' }\ncivic = { country = 'US', A2 = '{name}' }";

fn counties() -> String {
    let county = |code, name, west: u8| {
        let ring = format!("[[{west},0],[{0},0],[{0},1],[{west},1],[{west},0]]", west + 1);
        format!(
            r#"{{"type":"Feature","properties":{{"code":"{code}","name":"{name}"}},"geometry":{{"type":"Polygon","coordinates":[{ring}]}}}}"#
        )
    };
    format!(
        "{{\"type\":\"FeatureCollection\",\r\n\"features\":[{},{}]}}",
        county("035013", "Doña Ana", 0),
        county("035035", "Otero", 1)
    )
}

fn coded(name: &str, codes: &str) -> String {
    alert(name, &format!("<geocode><valueName>SAME</valueName><value>{codes}</value></geocode>"))
}

#[test]
fn geocodes_and_civic_addresses_meet_in_the_gazetteer() {
    let utf_16: Vec<u8> =
        format!("\u{feff}{}", counties()).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let server = Server::start_on("127.0.0.1", "", GAZETTEER, &[("counties.geojson", &utf_16)]);
    let [mut inside, mut by_point, mut bordering] = [
        ["--civic", "country=us,a2=DOÑA ANA"],
        ["--at", "0.5,0.5"],
        ["--civic", "country=US,A2=Otero"],
    ]
    .map(|place| server.watch(&[place[0], place[1], "--count", "1"]));
    assert!(
        server
            .command(&["watch", "--civic", "country=US,A2=Atlantis"])
            .ends_with(1)
            .contains("488")
    );

    assert_eq!(
        server.publish(coded("county", "035013 099999")).warnings,
        ["unknown geocodes: 'SAME=099999'"]
    );
    assert!(inside.ends_with(0).contains(",county,") && by_point.ends_with(0).contains(",county,"));
    server.publish(coded("state", "035000"));
    assert!(bordering.ends_with(0).contains(",state,"));
}

#[test]
fn the_original_bytes_are_forwarded_with_their_true_charset() {
    let server = Server::start();
    let mut agent = Agent::tcp(server.address);
    agent.subscribe("");
    let latin_1: Vec<u8> = alert("a", SQUARE)
        .replace("Storm", "Böen")
        .replace("Actual", "ACTUAL")
        .chars()
        .map(|c| c as u8)
        .collect();
    let warnings = server.publish(gzip::compress(&latin_1, 9999).unwrap()).warnings;
    assert_eq!(
        warnings,
        [
            "the text is not UTF-8 and was read as windows-1252",
            "'ACTUAL' in <status> was read as Actual"
        ]
    );
    let notify = agent.notify();
    assert!(
        notify.body() == latin_1
            && notify.header(Name::ContentType).ends_with("+xml;charset=windows-1252")
    );
}

#[test]
fn a_batch_delivers_its_good_alerts_and_names_the_bad() {
    let server = Server::start();
    let mut watch = server.watch(&["--count", "2"]);
    let batch =
        [alert("a", SQUARE), alert("b", "<polygon>95,1 96,2 97,1</polygon>"), alert("c", SQUARE)]
            .concat();
    let warnings = server.publish(format!("<alerts>{batch}</alerts>")).warnings;
    assert!(warnings[1].starts_with("alert 2 of 3 was refused: the latitude 95"), "{warnings:?}");
    let output = watch.ends_with(0);
    assert!(output.contains(",a,") && output.contains(",c,"));
}

#[test]
fn a_publishers_settings_resolve_what_is_otherwise_refused() {
    let document = alert("a", "<polygon>100,13 101,13 101,14 100,13</polygon>")
        .replace("-00:00", "")
        .replace(">20", ">25");
    assert!(
        Server::start().try_publish(&document).unwrap_err().to_string().contains("buddhist_era")
    );
    let server =
        Server::start_with("", "time_zone = '-12:00'\nbuddhist_era = true\nlongitude_first = true");
    server.file("alert.xml", &document);
    let output = server.command(&["inspect", "alert.xml", "--config", "capcast.toml"]).ends_with(0);
    assert!(
        output.contains("-12:00")
            && output.contains("within 13.0000,100.0000 and 14.0000,101.0000"),
        "{output}"
    );
}

#[test]
fn inspect_shows_the_reading_in_each_form() {
    let server = Server::start_on(
        "127.0.0.1",
        "",
        GAZETTEER,
        &[("counties.geojson", counties().as_bytes())],
    );
    server.file("coded.xml", coded("a b", "035035"));
    server
        .file("drawn.xml", alert("a", "<polygon>0,0 2,2 0,2 2,0</polygon><circle>9,9 0</circle>"));
    server.file("cut.xml", &alert("a", SQUARE)[..99]);
    for (arguments, code, expected) in [
        (
            "coded.xml",
            0,
            &["has no polygon, circle or known geocode", "may not hold spaces", "warning.met"][..],
        ),
        (
            "coded.xml -c capcast.toml --json",
            0,
            &[r#""source":"geocodes","polygons":1,"vertices":5,"bounds":[1.0,0.0,2.0,1.0]"#],
        ),
        (
            "coded.xml -c capcast.toml --geojson",
            0,
            &["[[[[1.0,0.0],[2.0,0.0],[2.0,1.0],[1.0,1.0],[1.0,0.0]]]]"],
        ),
        ("drawn.xml", 0, &["an open polygon was closed", "crosses itself", "2 polygons"]),
        ("cut.xml --json", 1, &[r#"{"error":"the XML is not well-formed"#]),
    ] {
        let output = server
            .command(&["inspect"].into_iter().chain(arguments.split(' ')).collect::<Vec<_>>())
            .ends_with(code);
        assert!(expected.iter().all(|text| output.contains(text)), "{output}");
    }
}
