//! Proves that the engine takes sensors' reports (RFC 8876), and passes them to entitled accounts
//! and the webhook but never to the public.

use base64::Engine;
use capcast_protocol::sip::Name;
use nix::sys::signal::Signal;
use simd_json::prelude::*;

use crate::harness::{
    Agent, PASSWORD, Process, Received, SQUARE, Server, Site, alert, eventually, refusal,
};

pub const TRUSTED: &str = "trusted_proxies = ['127.0.0.1']";
pub const SENSOR: &str = "[[publisher]]\nname = 'door'\npassword = 'correct horse'\nidentities = ['sip:door@plant.example']\n\
    senders = ['sip:door@*', 'met@agency.example']\nreports_only = true\n";
const READERS: &str = "[[subscriber]]\nname = 'guard'\npassword = 'correct horse'\nreports = ['door']\n\
    [[subscriber]]\nname = 'other'\npassword = 'correct horse'\naddresses = ['*']\n\
    [[operator]]\nname = 'duty'\npassword = 'x'\nroles = ['approver']\n";
const DUTY: &str = "Authorization: Basic ZHV0eTp4\r\n";

/// Old, without `expires`, in CAP 1.1 and out of order, as the drafts' examples are.
pub fn report(name: &str) -> String {
    format!(
        "<?xml version='1.0'?>\r\n<alert xmlns='urn:oasis:names:tc:emergency:cap:1.1'><identifier>{name}</identifier>\
        <sender>sip:door@plant.example</sender><sent>2011-01-04T20:57:35Z</sent><status>Actual</status><msgType>Alert</msgType>\
        <scope>Private</scope><incidents>{name}</incidents><info><category>Security</category><event>FORCED</event>\
        <urgency>Expected</urgency><certainty>Likely</certainty><severity>Moderate</severity></info></alert>"
    )
}

/// With an undeclared prefix, a wrapped point, and a date that has passed.
pub fn place(position: &str) -> String {
    format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:gp='urn:ietf:params:xml:ns:pidf:geopriv10' xmlns:gml='http://www.opengis.net/gml'>\
        <tuple id='1'><dm:device id='d'><gp:geopriv><gp:location-info><gml:location><gml:Point><gml:pos>{position}</gml:pos></gml:Point>\
        </gml:location></gp:location-info><gp:usage-rules><gp:retention-expiry>2011-02-04T20:57:29Z\r\n</gp:retention-expiry>\
        </gp:usage-rules></gp:geopriv></dm:device></tuple></presence>"
    )
}

/// Both parts have one Content-ID, and `layout` puts their `TYPE` and `ID` lines and the empty one.
pub fn multipart(layout: &str, parts: &[(&str, &str)]) -> String {
    let head = |kind| {
        layout
            .replace("TYPE", &format!("Content-Type: {kind}"))
            .replace("ID", "Content-ID: <same@plant.example>")
    };
    parts
        .iter()
        .map(|(kind, content)| format!("--b\r\n{}{content}\r\n", head(kind)))
        .collect::<String>()
        + "--b--\r\n"
}

pub const SOUND: &str = "TYPE\r\nID\r\n\r\n";
pub const MULTIPART: &str = "Content-Type: multipart/mixed; boundary=b\nGeolocation: <cid:none@plant.example>\n ;routing-allowed=yes";
const CAP: &str = "Content-Type: application/cap+xml";

fn send(agent: &mut Agent, headers: &str, body: &str) -> Received {
    let request = agent.compose(
        "MESSAGE",
        &format!("P-Asserted-Identity: <sip:door@plant.example>\n{headers}"),
        body,
    );
    agent.exchange(request)
}

fn verdict(response: &Received) -> (u16, &str) {
    (response.status(), response.header(Name::AlertMsgError).split(';').next().unwrap())
}

pub fn sense(server: &Server, arguments: &str) -> Process {
    server.command(&format!("report --user door {arguments}").split(' ').collect::<Vec<_>>())
}

#[test]
fn the_drafts_examples_are_taken_in_spite_of_their_defects() {
    let server = Server::start_with(TRUSTED, &[SENSOR, READERS].concat());
    let (mut agent, here) = (Agent::tcp(server.address), place("50 8"));
    let forms = [
        ("\r\nTYPE\r\nID\r\n", "common-alerting-protocol+xml", ""),
        ("TYPE\r\nID\r\n", "cap+xml", ""),
        (
            SOUND,
            "application/emergencyCallData.cap+xml",
            "\nCall-Info: cid:same@plant.example;purpose=EmergencyCallData.cap",
        ),
    ];
    for (number, (layout, kind, more)) in forms.into_iter().enumerate() {
        let body = multipart(
            layout,
            &[
                (kind, &report(&number.to_string())),
                ("application/pidf+xml", &here),
                ("image/png", "x"),
            ],
        );
        let response = send(&mut agent, &format!("{MULTIPART}{more}"), &body);
        assert_eq!(
            (verdict(&response), response.header(Name::Warning), response.body()),
            ((200, ""), "", &b""[..]),
            "{kind}"
        );
    }
    assert_eq!(
        server.request("GET /api/v1/incidents", DUTY).matches(r#""latitude":50.0"#).count(),
        3
    );
}

#[test]
fn each_fault_gets_the_response_that_rfc_8876_gives_it() {
    let server = Server::start_with(TRUSTED, &[SENSOR, READERS].concat());
    let (mut agent, good, here) = (Agent::tcp(server.address), report("a"), place("50 8"));
    let (corrupt, named) =
        (&good[..good.len() - 9], "Call-Info: <cid:x@y>;purpose=EmergencyCallData.cap");
    let located = |cap: &str, place: &str| {
        multipart(SOUND, &[("application/cap+xml", cap), ("application/pidf+xml", place)])
    };
    let cases = [
        (CAP, good.replace("Actual", "Draft"), (425, "100")),
        (named, String::new(), (425, "101")),
        (
            "Call-Info: <http://127.0.0.1:9/a>;purpose=EmergencyCallData.cap",
            String::new(),
            (425, "101"),
        ),
        (CAP, format!("{}</alert>", good.split("<info>").next().unwrap()), (425, "102")),
        (CAP, corrupt.into(), (425, "103")),
        (MULTIPART, located(corrupt, "nowhere"), (425, "103")),
        (MULTIPART, located(corrupt, &here), (200, "103")),
        (MULTIPART, multipart(SOUND, &[("application/pidf+xml", &here)]), (415, "")),
        ("Content-Type: text/plain", "help".into(), (415, "")),
        (CAP, good.replace("sip:door@", "sip:gate@"), (403, "")),
        (CAP, good.clone(), (200, "")),
        (CAP, good.replace("FORCED", "OPEN"), (425, "100")),
    ];
    for (headers, body, expected) in cases {
        assert_eq!(verdict(&send(&mut agent, headers, &body)), expected, "{headers}\n{body}");
    }
    let unplaced = send(&mut agent, MULTIPART, &located(&report("b"), "nowhere"));
    assert!(unplaced.status() == 200 && unplaced.header(Name::GeolocationError).starts_with("100"));
    assert!(
        server.request("GET /api/v1/incidents", DUTY).contains("A report that could not be read")
    );

    let call = agent
        .compose("MESSAGE", "P-Asserted-Identity: <sip:door@plant.example>", "")
        .replacen("sip:alerts@alerts.example", "urn:service:sos", 1);
    assert_eq!(agent.exchange(call).status(), 501);
    server.request("POST /api/v1/publishers/door/suspend", DUTY);
    assert_eq!(verdict(&send(&mut agent, CAP, &report("c"))), (500, ""));
}

#[test]
fn a_report_reaches_entitled_accounts_at_its_place_and_never_the_public() {
    let server = Server::start_with("", &[SENSOR, READERS].concat());
    let mut guard = server.watch(&["--user", "guard", "--at", "50,8,1000"]);
    let others = [server.watch(&[]), server.watch(&["--user", "other"])];
    let storm = alert("storm", SQUARE);
    server.file("storm.xml", &storm);
    sense(&server, "FAR --at 40,8").ends_with(0);
    assert!(sense(&server, "--file storm.xml").ends_with(0).contains("never reaches the public"));
    let seen = guard.expect(",storm,", 1);
    assert!(!seen.contains("FAR") && seen.contains("(Actual, Private)"));

    let sensor = capcast_client::Publisher {
        name: "door".into(),
        password: PASSWORD.into(),
        ..server.publisher("alerts")
    };
    let as_alert = sensor
        .publish(capcast_client::Publication { document: storm.as_bytes(), ..Default::default() });
    assert!(matches!(refusal(as_alert), (403, cause) if cause.contains("reports_only")));

    // A report neither takes an alert's name nor ends it.
    server.publish(&storm);
    server.file(
        "cancel.xml",
        storm
            .replace(">storm<", ">end<")
            .replace(">Alert<", ">Cancel<")
            .replace("</scope>", "</scope><incidents>storm</incidents>"),
    );
    sense(&server, "--file cancel.xml").ends_with(0);
    guard.expect(",end,", 1);
    server.watch(&[]).expect(",storm,", 1);
    for mut other in others {
        assert_eq!(other.expect(",storm,", 1).matches("(Actual").count(), 1);
    }
}

#[test]
fn the_webhook_gets_each_report_once_signed_and_in_order_even_after_a_crash() {
    let site = Site::start();
    let hook = format!(
        "[reports]\nwebhook = 'http://{}/hook'\nwebhook_secret = 'whsec_c2VjcmV0'\n",
        site.host
    );
    let mut server = Server::start_with("", &[SENSOR, READERS, &hook].concat());
    let said = sense(&server, "SMOKE --at 50.5,8.5 --parameter CELSIUS=93").ends_with(0);
    let incident = said.trim().rsplit(' ').next().unwrap().trim_end_matches('.').to_owned();
    site.expect("/hook", 404, 2);
    server.restart();
    sense(&server, &format!("--incident {incident} --cancel")).ends_with(0);
    server.file("old.xml", report("old"));
    site.set("/hook", 204, "");
    site.expect("/hook", 204, 2);
    sense(&server, "--file old.xml").ends_with(0);
    assert!(sense(&server, "--file old.xml").ends_with(0).contains("received before"));
    server.expect_metric(r#"capcast_reports_owed{to="webhook"} 0"#);

    let visits = site.expect("/hook", 204, 3);
    assert_eq!(visits.len(), 3);
    for (visit, kind) in visits.iter().zip(["Alert", "Cancel"]) {
        let header = |name| visit.headers[name].to_str().unwrap();
        let signed =
            format!("{}.{}.{}", header("webhook-id"), header("webhook-timestamp"), visit.body);
        let tag = ring::hmac::sign(
            &ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"secret"),
            signed.as_bytes(),
        );
        assert_eq!(
            header("webhook-signature"),
            format!("v1,{}", base64::engine::general_purpose::STANDARD.encode(tag))
        );
        let json = simd_json::to_owned_value(&mut visit.body.clone().into_bytes()).unwrap();
        assert!(
            json["type"] == kind
                && json["incidents"][0] == *incident
                && json["location"]["longitude"].cast_f64() == Some(8.5),
            "{json}"
        );
    }
    let listed = server.request("GET /api/v1/incidents", DUTY);
    assert!(
        listed.matches(r#""state":"#).count() == 2 && listed.contains(r#""state":"cancelled""#),
        "{listed}"
    );
}

#[test]
fn an_alert_by_reference_is_fetched_only_from_allowed_hosts() {
    let (allowed, stranger) = (Site::start(), Site::start());
    let mut server = Server::start_with(
        TRUSTED,
        &format!("{SENSOR}[reports]\nfetch_from = ['{}']", allowed.host),
    );
    [&allowed, &stranger].into_iter().for_each(|site| site.set("/a", 200, report("a")));
    allowed.set("/away", 302, format!("http://{}/a", stranger.host));
    let mut agent = Agent::udp(server.address);
    let mut fetch = |site: &Site, path| {
        send(
            &mut agent,
            &format!("Call-Info: <http://{}{path}>;purpose=EmergencyCallData.cap", site.host),
            "",
        )
        .status()
    };
    assert_eq!(
        [
            fetch(&stranger, "/a"),
            fetch(&allowed, "/away"),
            fetch(&allowed, "/gone"),
            fetch(&allowed, "/a")
        ],
        [425, 425, 425, 200]
    );
    assert!(stranger.visits("/a").is_empty());
    eventually(|| server.audit().contains("reported").then_some(()));

    server.edit_settings(&allowed.host, &stranger.host);
    server.process.signal(Signal::SIGHUP);
    server.process.expect("reloaded", 1);
    assert_eq!([fetch(&allowed, "/a"), fetch(&stranger, "/a")], [425, 200]);
}
