//! Proves that the engine's Atom feeds list the public alerts for a place and service, and follow
//! Cancels and withdrawals.

use capcast_client::Publication;
use capcast_protocol::gzip;

use crate::harness::{Page, SQUARE, Server, alert, cancel};

const ELSEWHERE: &str = "<circle>10,20 50</circle>";

fn start() -> Server {
    Server::start_with("", "[http]\nlisten = '127.0.0.1:0'")
}

fn get(server: &Server, path: &str, headers: &str) -> Page {
    server.public(&format!("GET {path}"), headers, b"")
}

/// The documents that the entries link to, the newest first.
fn documents(server: &Server, path: &str) -> Vec<String> {
    let feed =
        feed_rs::parser::Builder::new().base_uri(Some("http://host/feeds/alerts.atom")).build();
    let entries = feed.parse(&get(server, path, "").body[..]).unwrap().entries;
    let fetch =
        |link: &str| get(server, link.strip_prefix("http://host").unwrap(), "").text().to_owned();
    entries.iter().map(|entry| fetch(&entry.links[0].href)).collect()
}

#[test]
fn a_feed_has_the_public_alerts_for_a_place_and_service_as_they_were_published() {
    let mut server = start();
    let storm = alert("storm", SQUARE).replace("<event>Storm", "<event>Storm &lt;b&gt; &amp; hail");
    let fire = alert("fire", ELSEWHERE).replace("Met", "Fire");
    let drill = alert("drill", SQUARE).replace("Actual", "Exercise");
    let secret = alert("secret", SQUARE)
        .replace("Public</scope>", "Restricted</scope><restriction>police</restriction>");
    [&storm, &fire, &drill, &secret]
        .into_iter()
        .for_each(|document| drop(server.publish(document)));
    server.restart();
    for (path, expected) in [
        ("alerts.atom", &[&*fire, &storm][..]),
        ("alerts.atom?lat=50&lon=8", &[&storm]),
        ("alerts.atom?lat=48.9&lon=8", &[]),
        ("alerts.atom?lat=48.9&lon=8&radius=20000", &[&storm]),
        ("alerts.atom?service=geo,urn%3Aservice%3Awarning.fire", &[&fire]),
        ("alerts.atom?service=fire&lat=50&lon=8", &[]),
        ("drills.atom", &[&drill]),
    ] {
        assert_eq!(documents(&server, &format!("/feeds/{path}")), expected, "{path}");
    }
    let page = get(&server, "/feeds/alerts.atom", "");
    for part in [
        "<title>Storm &lt;b&gt; &amp; hail</title>",
        "<georss:polygon>49.00000 7.00000 49.00000 9.00000 ",
        "warning.fire\"/><georss:box>9.5",
    ] {
        assert!(page.text().contains(part), "{}", page.text());
    }
    for query in [
        "lat=50",
        "lat=95&lon=0",
        "lat=NaN&lon=0",
        "latitude=50",
        "service=rain",
        "lat=0&lon=0&radius=-1",
    ] {
        assert_eq!(get(&server, &format!("/feeds/alerts.atom?{query}"), "").status, 400, "{query}");
    }
}

#[test]
fn a_cancel_replaces_its_alert_where_that_was_and_a_withdrawn_alert_goes() {
    let (server, storm) = (start(), alert("storm", SQUARE));
    let tag = server.publish(alert("other", ELSEWHERE)).entity_tag;
    server.publish(&storm);
    let page = get(&server, "/feeds/alerts.atom?lat=50&lon=8", "");
    let link = page.text().split("href=\"..").nth(1).unwrap().split('"').next().unwrap();
    server.file("storm.xml", &storm);
    server.command(&["cancel", "storm.xml"]).ends_with(0);
    let ending =
        Publication { entity_tag: tag.as_deref(), expires: Some(0), ..Publication::default() };
    server.publisher("alerts").publish(ending).unwrap();

    let here = documents(&server, "/feeds/alerts.atom?lat=50&lon=8");
    assert!(here.len() == 1 && here[0].contains(">Cancel"), "{here:?}");
    assert_eq!(documents(&server, "/feeds/alerts.atom?lat=10&lon=20"), [""; 0]);
    assert_eq!(get(&server, link, "").status, 404);
}

#[test]
fn a_feed_is_sent_again_only_when_its_own_alerts_change_and_then_in_gzip() {
    let (server, path) = (start(), "/feeds/alerts.atom?lat=50&lon=8");
    server.publish(alert("storm", SQUARE));
    let first = get(&server, path, "Accept-Encoding: gzip;q=0\r\n");
    let packed = get(&server, path, "Accept-Encoding: br, gzip\r\n");
    assert_eq!((first.header("content-encoding"), packed.header("content-encoding")), ("", "gzip"));
    assert_eq!(gzip::decompress(&packed.body, 1 << 20).unwrap(), first.body);

    let condition = format!("If-None-Match: \"other\", {}\r\n", first.header("etag"));
    server.publish(alert("far", ELSEWHERE));
    assert_eq!(get(&server, path, &condition).status, 304);
    server.publish(alert("near", SQUARE));
    assert_eq!(get(&server, path, &condition).status, 200);
}

#[test]
fn an_entry_has_the_words_of_the_gravest_info_for_its_place() {
    let server = start();
    let info = |area: &str, severity: &str, text: &str| {
        let whole = alert("", area).replace("Severe", severity).replace("</alert>", "");
        whole[whole.find("<info>").unwrap()..].replace("<event>Storm", &format!("<event>{text}"))
    };
    let [north, south, west] =
        ["60,8", "40,8", "50,0"].map(|at| format!("<circle>{at} 50</circle>"));
    let first = alert("first", &[&*north, &south, &west].concat());
    let head = cancel("first", &first).replace(">Cancel<", ">Update<");
    let infos = [
        (&north, "Minor", "Take care"),
        (&north, "Extreme", "Leave now"),
        (&south, "Minor", "It is over"),
    ];
    let infos = infos.map(|(area, severity, text)| info(area, severity, text)).concat();
    server.publish(&first);
    server.publish(format!("{}{infos}</alert>", &head[..head.find("<info>").unwrap()]));
    for (query, title) in [
        ("", "Update: Leave now"),
        ("lat=60&lon=8", "Update: Leave now"),
        ("lat=40&lon=8", "Update: It is over"),
        ("lat=50&lon=0", "Update: no longer for this place"),
    ] {
        let page = get(&server, &format!("/feeds/alerts.atom?{query}"), "");
        let entries = feed_rs::parser::parse(&page.body[..]).unwrap().entries;
        let titles: Vec<_> = entries.into_iter().map(|it| it.title.unwrap().content).collect();
        assert_eq!(titles, [title], "{query}");
    }
}
