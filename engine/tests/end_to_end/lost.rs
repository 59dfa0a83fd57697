//! Proves that the LoST server answers each kind of query, alone and with peers, and gives each
//! fault its own error. If `CAPCAST_LOST_SCHEMA` names RFC 5222's RELAX NG file, xmllint also
//! checks the responses against it.

use std::net::TcpListener;
use std::process::Command;

use capcast_protocol::location::Location;
use capcast_protocol::lost::{Answer, Boundary, Content, Mapping, Response};

use crate::harness::{Page, Process, Server, free_port};

const CONTENT_TYPE: &str = "Content-Type: application/lost+xml\r\n";

/// Between these longitudes, and from 50° to 51° north. It runs clockwise.
pub fn strip(west: u8, east: u8) -> String {
    format!(
        r#"{{"type":"Polygon","coordinates":[[[{west},50],[{west},51],[{east},51],[{east},50],[{west},50]]]}}"#
    )
}

pub fn mapping(service: &str, name: &str, more: &str) -> String {
    let uris = if more.contains("uris") {
        String::new()
    } else {
        format!("uris = ['sip:{name}@alerts.example']")
    };
    format!(
        "[[lost.mapping]]\nservice = 'urn:service:{service}'\nname = '{name}'\n{uris}\n{more}\n"
    )
}

/// It has the boundaries west.json, from 8° to 9° east, and east.json, from there to 10°.
pub fn lost_server(source: &str, port: u16, tables: &[String]) -> Server {
    let settings = format!(
        "[http]\nlisten = '127.0.0.1:{port}'\n[lost]\nsource = '{source}'\n{}",
        tables.concat()
    );
    let (west, east) = (strip(8, 9), strip(9, 10));
    Server::start_on(
        "127.0.0.1",
        "",
        &settings,
        &[("west.json", west.as_bytes()), ("east.json", east.as_bytes())],
    )
}

pub fn peer(name: &str, port: u16, more: &str) -> String {
    format!("[[lost.peer]]\nname = '{name}'\nurl = 'http://127.0.0.1:{port}/lost'\n{more}\n")
}

fn point(latitude: f64, longitude: f64) -> String {
    format!(
        "<location id='a' profile='geodetic-2d'><g:Point><g:pos>{latitude} {longitude}</g:pos></g:Point></location>"
    )
}

fn civic(elements: &str) -> String {
    format!(
        "<location id='a' profile='civic'><civicAddress xmlns='urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr'>{elements}</civicAddress></location>"
    )
}

fn request(root: &str, attributes: &str, content: &str) -> String {
    format!(
        "<{root} xmlns='urn:ietf:params:xml:ns:lost1' xmlns:g='http://www.opengis.net/gml' {attributes}>{content}</{root}>"
    )
}

fn find(attributes: &str, location: &str, service: &str) -> String {
    request(
        "findService",
        attributes,
        &format!("{location}<service>urn:service:{service}</service>"),
    )
}

fn post(server: &Server, body: impl AsRef<[u8]>) -> Response {
    let page = server.public("POST /lost", CONTENT_TYPE, body.as_ref());
    assert_eq!((page.status, page.header("content-type")), (200, "application/lost+xml"));
    if let Some(schema) = std::env::var_os("CAPCAST_LOST_SCHEMA") {
        let file = server.file("response.xml", &page.body);
        Process::start(
            Command::new("xmllint").args(["--noout", "--relaxng"]).arg(schema).arg(file),
        )
        .ends_with(0);
    }
    Response::read(&page.body, None).unwrap()
}

fn answer(response: Response) -> Answer {
    if let Response::Answer(answer) = response { answer } else { panic!("{response}") }
}

fn first_mapping(response: Response) -> Mapping {
    let Content::Mappings(mut mappings, _) = answer(response).content else { panic!("no mapping") };
    mappings.remove(0)
}

/// Names or services, and then any warnings; or the errors; or where it redirects to.
fn gist(server: &Server, request: impl AsRef<[u8]>) -> String {
    let (mut words, exceptions) = match post(server, request) {
        Response::Redirect { target, .. } => (vec![format!("→ {target}")], Vec::new()),
        Response::Errors(errors) => (Vec::new(), vec![errors]),
        Response::Answer(Answer { content, warnings, .. }) => match content {
            Content::Mappings(all, _) => {
                (all.iter().map(|one| one.names[0].0.clone()).collect(), warnings)
            }
            Content::Services(all) | Content::ServicesAtLocation(all) => (
                all.iter().map(|urn| urn.to_string().replace("urn:service:", "")).collect(),
                warnings,
            ),
            Content::Boundary(shapes) => (vec![format!("{} shape", shapes.len())], warnings),
        },
    };
    words.extend(
        exceptions.iter().flat_map(|all| &all.list).map(|one| one.kind.element().to_owned()),
    );
    words.join(" ")
}

fn country() -> Server {
    let (west, east) = ("boundary = 'west.json'", "boundary = 'east.json'");
    let tables = [
        mapping("warning.met", "weather", west),
        mapping("warning.met", "floods", west),
        mapping("warning:fire", "fires", west),
        mapping("warning", "general", east),
        mapping(
            "sos.police",
            "police",
            &format!(
                "{west}\nservice_number = '110'\ncivic = [{{ country = 'DE', A1 = 'Hessen' }}]"
            ),
        ),
        mapping("sos", "fallback", ""),
    ];
    lost_server("lost.example", 0, &tables)
}

#[test]
fn a_service_is_found_or_else_its_parent_or_a_default() {
    let server = country();
    for (longitude, service, expected) in [
        (8.5, "warning.met", "weather floods"),
        (8.5, "Warning:Fire", "fires"),
        (8.5, "warning", "weather floods fires"),
        (9.0, "warning", "weather floods fires general"),
        (9.5, "warning.met", "general serviceSubstitution"),
        (8.5, "warning.geo", "notFound"),
        (20.0, "warning", "notFound"),
        (8.5, "sos.police", "police"),
        (9.5, "sos.police", "fallback serviceSubstitution defaultMappingReturned"),
        (8.5, "sos", "fallback defaultMappingReturned"),
        (8.5, "counseling", "serviceNotImplemented"),
    ] {
        assert_eq!(
            gist(&server, find("", &point(50.5, longitude), service)),
            expected,
            "{service} at {longitude}"
        );
    }
    let limit = "<limit xmlns='urn:ietf:params:xml:ns:lost-ext'>2</limit>";
    let limited = find("", &(limit.to_owned() + &point(50.5, 8.5)), "warning");
    let wide: Vec<u8> = "\u{feff}"
        .encode_utf16()
        .chain(limited.encode_utf16())
        .flat_map(u16::to_be_bytes)
        .collect();
    assert_eq!(gist(&server, wide), "weather floods");
    assert_eq!(
        first_mapping(post(&server, find("", &point(50.5, 9.5), "warning.met")))
            .service
            .to_string(),
        "urn:service:warning"
    );
}

#[test]
fn services_are_listed_one_level_at_a_time() {
    let server = country();
    let parent = "<service>urn:service:warning</service>";
    for (root, content, expected) in [
        ("listServices", String::new(), "warning sos"),
        ("listServices", parent.into(), "warning.met warning.fire"),
        ("listServicesByLocation", point(50.5, 8.5) + parent, "warning.met warning.fire"),
        ("listServicesByLocation", point(50.5, 9.5) + parent, ""),
        ("listServicesByLocation", point(0.0, 0.0), "sos"),
    ] {
        assert_eq!(gist(&server, request(root, "", &content)), expected);
    }
}

#[test]
fn a_boundary_comes_by_value_or_by_a_key_that_follows_its_shape() {
    let mut server = country();
    let boundary = |server: &Server, how| {
        first_mapping(post(server, find(how, &point(50.5, 8.5), "warning.fire"))).boundary.unwrap()
    };
    let (Boundary::Value(shapes), Boundary::Reference { key, .. }) =
        (boundary(&server, "serviceBoundary='value'"), boundary(&server, ""))
    else {
        panic!("not as asked for")
    };
    let [Location::Polygon { exterior, .. }] = &shapes[..] else { panic!("{shapes:?}") };
    let corners: Vec<_> =
        exterior.iter().map(|corner| (corner.latitude, corner.longitude)).collect();
    assert_eq!(corners, [(50.0, 8.0), (50.0, 9.0), (51.0, 9.0), (51.0, 8.0), (50.0, 8.0)]);
    let by_key = request("getServiceBoundary", &format!("key='{key}'"), "");
    server.restart();
    assert_eq!(answer(post(&server, &by_key)).content, Content::Boundary(shapes));

    server.file("west.json", strip(7, 9));
    server.process.signal(nix::sys::signal::Signal::SIGHUP);
    server.process.expect(" reloaded\n", 1);
    assert_eq!(gist(&server, by_key), "notFound");
}

#[test]
fn a_civic_address_matches_by_its_text_or_through_the_gazetteer() {
    let mut server = country();
    let hessen = civic("<country>de</country><A1>HESSEN</A1><RD>Zeil</RD>");
    let Content::Mappings(mappings, Some(validation)) = answer(post(
        &server,
        find("serviceBoundary='value' validateLocation='true'", &hessen, "sos.police"),
    ))
    .content
    else {
        panic!("not validated")
    };
    let expected = Location::Civic(vec![("country", "DE".into()), ("A1", "Hessen".into())]);
    assert_eq!(mappings[0].boundary, Some(Boundary::Value([expected].into())));
    assert_eq!((validation.valid, validation.unchecked), (vec!["country", "A1"], vec!["RD"]));
    assert_eq!(mappings[0].service_number.as_deref(), Some("110"));
    assert_eq!(gist(&server, find("", &hessen, "warning")), "notFound");

    // Its region borders on the east's boundary, which does not count.
    server.edit_settings(
        "[lost]",
        "[[gazetteer]]\nfile = 'west.json'\ncivic = { country = 'DE', A1 = 'Hessen' }\n[lost]",
    );
    server.restart();
    assert_eq!(gist(&server, find("", &hessen, "warning")), "weather floods fires");
}

#[test]
fn each_fault_gets_its_own_error() {
    let (server, here) = (country(), point(50.5, 8.5));
    let prism = "<location id='p' profile='prism'><g:Prism/></location>";
    for (body, expected) in [
        ("<findService".into(), "badRequest"),
        (request("findPizza", "", ""), "badRequest"),
        (request("findService", "", &here), "badRequest"),
        (find("", "", "warning"), "badRequest"),
        (find("recursive='perhaps'", &here, "warning"), "badRequest"),
        (find("", &point(95.0, 8.5), "warning"), "locationInvalid"),
        (
            find("", &here.replace("<g:Point", "<g:Point srsName='\"&lt;'"), "warning"),
            "locationInvalid",
        ),
        (find("", &here.replace("geodetic-2d", "civic"), "warning"), "locationInvalid"),
        (find("", prism, "warning"), "locationProfileUnrecognized"),
        (
            find("", &prism.replace(" profile='prism'", ""), "warning"),
            "locationProfileUnrecognized",
        ),
        (
            find(
                "",
                &(prism.to_owned() + &here.replace(" profile='geodetic-2d'", "")),
                "warning.fire",
            ),
            "fires",
        ),
        (
            find("", &(here.clone() + "<path><via source='LOST.example'/></path>"), "warning"),
            "loop",
        ),
    ] {
        assert_eq!(gist(&server, &body), expected, "{body}");
    }
    let status = |line, headers, body: &[u8]| server.public(line, headers, body).status;
    assert_eq!(status("GET /lost", "", b""), 405);
    assert_eq!(status("POST /lost", "Content-Type: text/plain\r\n", b"?"), 415);
    assert_eq!(status("POST /lost", CONTENT_TYPE, &[b' '; 257 << 10]), 413);
}

/// The places, services and servers are those of draft-rosen-ecrit-lost-early-warning §4.
#[test]
fn the_drafts_two_exchanges_go_through_a_resolver() {
    let ring = "[-122.4194,37.775],[-122.4194,37.555],[-122.4264,37.555],[-122.4264,37.775],[-122.4194,37.775]";
    let kinds = ["geo", "met", "safety", "security", "rescue", "fire"]
        .map(|kind| format!("warning.{kind}"));
    let mut tables =
        kinds.each_ref().map(|kind| mapping(kind, "coast", "boundary = 'east.json'")).to_vec();
    tables.push(mapping(
        "warning",
        "centre",
        "boundary = 'west.json'\nuris = ['sip:alerts@example.com', 'xmpp:alerts@example.com']",
    ));
    let port = free_port();
    let mut authority = lost_server("authoritative.example", port, &tables);
    authority.file("west.json", format!(r#"{{"type":"Polygon","coordinates":[[{ring}]]}}"#));
    authority.file(
        "east.json",
        r#"{"type":"Polygon","coordinates":[[[150,-35],[151,-35],[151,-34],[150,-34]]]}"#,
    );
    authority.restart();
    let resolver = lost_server("resolver.example", 0, &[peer("authoritative.example", port, "")]);
    let names = |answer: &Answer| answer.path.iter().map(ToString::to_string).collect::<Vec<_>>();

    let found = post(
        &resolver,
        find("serviceBoundary='value' recursive='true'", &point(37.775, -122.422), "warning"),
    );
    assert_eq!(names(&answer(found.clone())), ["resolver.example", "authoritative.example"]);
    assert_eq!(answer(found.clone()).location_used.as_deref(), Some("a"));
    let Mapping { source, uris, boundary, service_number, .. } = first_mapping(found);
    assert_eq!(
        (&*source.to_string(), uris.join(" "), service_number),
        ("authoritative.example", "sip:alerts@example.com xmpp:alerts@example.com".into(), None)
    );
    assert!(
        matches!(boundary, Some(Boundary::Value(shapes)) if shapes[0].to_string().contains("37.555 -122.4264"))
    );

    let list = request(
        "listServicesByLocation",
        "recursive='true'",
        &(point(-34.407, 150.883) + "<service>urn:service:warning</service>"),
    );
    assert_eq!(gist(&resolver, &list), kinds.join(" "));
    assert_eq!(
        names(&answer(post(&resolver, list))),
        ["resolver.example", "authoritative.example"]
    );
}

#[test]
fn peers_add_to_an_answer_and_their_failures_and_loops_are_told() {
    let (own, other, dead) = (free_port(), free_port(), free_port());
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let (west, east) = ("boundary = 'west.json'", "boundary = 'east.json'");
    let only = |service| format!("{east}\nservices = ['urn:service:{service}']");
    let server = lost_server(
        "one.example",
        own,
        &[
            mapping("warning.met", "weather", west),
            mapping("warning.env", "smog", east),
            peer("two.example", other, "services = ['urn:service:warning.fire']"),
            peer("dead.example", dead, &only("warning.geo")),
            peer("silent.example", silent.local_addr().unwrap().port(), &only("counseling")),
            peer("far.example", dead, &(only("sos") + "\nredirect = true")),
        ],
    );
    let _other = lost_server(
        "two.example",
        other,
        &[mapping("warning.fire", "fires", west), peer("one.example", own, east)],
    );
    for (is_recursive, longitude, service, expected) in [
        (true, 8.5, "warning", "weather fires"),
        (false, 8.5, "warning", "weather"),
        (false, 8.5, "warning.fire", "→ two.example"),
        (true, 20.0, "warning.fire", "notFound"),
        (true, 9.5, "warning.fire", "loop"),
        (true, 9.5, "warning.geo", "serverError"),
        (true, 9.5, "warning", "smog serverError"),
        (true, 9.5, "counseling", "serverTimeout"),
        (true, 9.5, "sos", "→ far.example"),
    ] {
        let request =
            find(&format!("recursive='{is_recursive}'"), &point(50.5, longitude), service);
        assert_eq!(gist(&server, request), expected, "{service} at {longitude}");
    }
}

#[test]
fn a_mapping_that_breaks_the_rules_is_refused_with_its_name() {
    let server = country();
    for (table, complaint) in [
        (mapping("warning", "x", "uris = ['sip:a@b', 'SIP:c@d']"), "one scheme"),
        (mapping("warning", "x", "uris = ['tel:112']"), "sip, sips, xmpp"),
        (mapping("warning", "x", "service_number = '112'"), "a warning service has none"),
        (mapping("sos", "x", "civic = [{ state = 'Ohio' }]"), "not one of country"),
        (mapping("sos", "x", "") + &mapping("sos", "x", ""), "two mappings"),
    ] {
        server.file("bad.toml", format!("sip = {{ domain = 'a', listen = ['tcp:127.0.0.1:0'] }}\n[lost]\nsource = 'a.example'\n{table}"));
        let output = server.command(&["check-config", "bad.toml"]).ends_with(1);
        assert!(output.contains(complaint) && output.contains("\"x\""), "{output}");
    }
}

#[test]
fn one_address_cannot_take_all_connections() {
    let server = country();
    let address = server.logged("public HTTP on http://");
    let connect = |host: u8| {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&std::net::SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
        socket
            .connect(&address.parse::<std::net::SocketAddr>().unwrap().into())
            .map(|()| socket)
            .unwrap()
    };
    let _idle: Vec<_> = (0..128).map(|_| connect(2)).collect();
    let one_more = connect(2);
    one_more.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    assert_eq!(std::io::Read::read(&mut &one_more, &mut [0]).unwrap(), 0);
    assert_eq!(Page::fetch(&address, "GET /feeds/alerts.atom", "", b"").status, 200);
}
