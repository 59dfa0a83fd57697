//! Proves that the operators' API and `capcast status` report what happened to an alert, and that
//! each role can do only its own part.

use capcast_loadgen::{Access, Makeup, Package, Session, Spread};

use crate::harness::{Agent, PASSWORD, Reply, SQUARE, Server, alert, eventually, subscribers};

/// ann publishes and approves, bob only approves, and eve only looks.
pub const STAFF: &str = "\n[[operator]]\nname = 'ann'\npassword = 'x'\nroles = ['publisher', 'approver']\npublisher = 'met'\n\
    [[operator]]\nname = 'bob'\npassword = 'x'\nroles = ['approver']\n\
    [[operator]]\nname = 'eve'\npassword = 'x'\nroles = ['viewer']\n";

pub fn staffed(more: &str) -> Server {
    Server::start_with("", &format!("{more}{STAFF}"))
}

fn publish(server: &Server, query: &str, document: &str) -> Reply {
    server.api("ann:x", &format!("POST alerts?{query}"), document)
}

#[test]
fn a_dry_run_sends_nothing_and_a_delivery_is_counted_and_timed() {
    let server = staffed("");
    let ([mut subscriber], storm) = (subscribers(&server), alert("storm", SQUARE));
    let dry_run = publish(&server, "dry_run=true", &storm);
    assert_eq!(
        [dry_run.at("recipients"), dry_run.at("previews/0/area/coordinates/0/0/0")],
        ["1", "[7.0,49.0]"]
    );
    assert_eq!(server.api("eve:x", "GET alerts", "").at("total"), "0");

    let id = publish(&server, "", &storm).at("alerts/0/id");
    assert_eq!(
        (subscriber.alert(), publish(&server, "", &storm).at("alerts/0/id")),
        (storm.clone(), id.clone())
    );
    let is_confirmed = |reply: &Reply| reply.at("totals/confirmed") == "1";
    let reply = eventually(|| {
        Some(server.api("eve:x", &format!("GET alerts/{id}"), "")).filter(is_confirmed)
    });
    assert_eq!(
        [reply.at("totals/sent"), reply.at("curve/0/0")],
        ["1".into(), reply.at("latency_ms/p99")]
    );
    assert_eq!(server.api("eve:x", &format!("GET alerts/{id}/content"), "").at("document"), storm);

    let status = server.command(&["status"]).ends_with(0);
    assert!(
        status.contains("LIVE, active: Storm") && status.contains("1 of 1 confirmed"),
        "{status}"
    );
    assert!(server.command(&["status", "--user", "eve"]).ends_with(1).contains("401"));
}

#[test]
fn a_dry_run_says_whether_the_real_request_is_held() {
    let server = staffed("");
    let [storm, flood] = ["storm", "flood"].map(|name| alert(name, SQUARE));
    for (query, document, is_held) in [
        ("hold=false", &storm, "false"),
        // A repeat is never held, and what is held stays so.
        ("hold=true", &storm, "false"),
        ("hold=true", &flood, "true"),
        ("hold=false", &flood, "true"),
    ] {
        let forecast = publish(&server, &format!("{query}&dry_run=true"), document).at("is_held");
        assert_eq!([forecast, publish(&server, query, document).at("is_held")], [is_held; 2]);
    }
}

#[test]
fn an_area_that_two_languages_share_is_given_once() {
    let storm = alert("storm", SQUARE);
    let info = &storm[storm.find("<info>").unwrap()..storm.find("</alert>").unwrap()];
    let both = storm.replace(
        "</alert>",
        &(info.replace("<info>", "<info><language>de</language>") + "</alert>"),
    );
    assert_eq!(
        publish(&staffed(""), "dry_run=true", &both)
            .at("previews/0/area/coordinates")
            .matches("[[7")
            .count(),
        1
    );
}

#[test]
fn each_role_can_do_only_its_part_and_nobody_releases_their_own_alert() {
    let server =
        staffed("[[publisher]]\nname = 'fire'\npassword = 'x'\nsenders = ['fire@town.example']");
    let ([mut subscriber], storm) = (subscribers(&server), alert("storm", SQUARE));
    for login in ["bob:x", "eve:x", "fire:x"] {
        assert_eq!(server.api(login, "POST alerts", &storm).status, 403, "{login}");
    }
    let held = publish(&server, "hold=true", &storm);
    let act = |login: &str, action| {
        server.api(login, &format!("POST alerts/{}/{action}", held.at("alerts/0/id")), "")
    };
    assert_eq!((held.status, held.at("alerts/0/actions")), (202, r#"["reject"]"#.into()));
    // Neither as a repeat nor by another way in does it get round the hold.
    assert!(publish(&server, "", &storm).status == 202 && server.publish(&storm).is_held);
    act("ann:x", "release").is_refusal(403, "their own");
    act("eve:x", "release").is_refusal(403, "approver");
    act("eve:x", "reject").is_refusal(403, "approver");
    act(&format!("met:{PASSWORD}"), "release").is_refusal(403, "operator");
    assert_eq!([act("bob:x", "release").status, act("bob:x", "release").status], [200, 409]);
    assert_eq!(subscriber.alert(), storm);

    assert_eq!(server.api("fire:x", "GET alerts", "").at("total"), "0");
    assert_eq!(
        ["eve:x", "bob:x", "fire:x", "ann:x", "ann:x"].map(|login| act(login, "cancel").status),
        [403, 403, 404, 200, 409]
    );
    assert_eq!(server.api("eve:x", "POST publishers/met/suspend", "").status, 403);
}

#[test]
fn a_token_ends_with_logging_out_and_other_sites_are_refused() {
    let server = staffed("");
    let token = server.api("", "POST session", r#"{"name":"eve","password":"x"}"#).at("token");
    assert_eq!(server.api(&token, "GET session", "").at("roles"), r#"["viewer"]"#);
    for foreign in ["Origin: https://other.example", "Origin: null", "Sec-Fetch-Site: same-site"] {
        let headers = format!("Authorization: Bearer {token}\r\n{foreign}\r\n");
        assert!(server.request("GET /api/v1/alerts", &headers).contains(" 403 "), "{foreign}");
    }
    assert_eq!(server.api(&token, "DELETE session", "").status, 204);
    server.api(&token, "GET alerts", "").is_refusal(401, "log in");
}

#[test]
fn every_described_route_exists_and_needs_a_login() {
    let server = staffed("");
    let description = Reply {
        status: 200,
        text: server.get("/openapi.json").split_once("\r\n\r\n").unwrap().1.into(),
    };
    let paths: std::collections::BTreeMap<
        String,
        std::collections::BTreeMap<String, simd_json::OwnedValue>,
    > = simd_json::from_slice(&mut description.at("paths").into_bytes()).unwrap();
    assert!(paths.len() > 15);
    for (path, methods) in paths {
        for method in methods.keys() {
            let request = format!(
                "{} {}",
                method.to_uppercase(),
                path.replace(['{', '}'], "").replace("/api/v1/", "")
            );
            let status = server.api("unknown", &request, r#"{"name":"a","password":"b"}"#).status;
            assert_eq!(status, 401, "{request}");
        }
    }
}

#[test]
fn bad_requests_are_told_their_cause() {
    let (server, storm) = (staffed(""), alert("storm", SQUARE));
    publish(&server, "dryrun=true", &storm).is_refusal(400, "dryrun");
    publish(&server, "dry_run=maybe", &storm).is_refusal(400, "dry_run");
    publish(&server, "", "{}").is_refusal(415, "Content-Type");
    publish(&server, "", &storm.replace("49,9", "49;9")).is_refusal(422, "polygon");
    publish(&server, "channel=drills", &storm).is_refusal(403, "Actual");
    server.api("ann:x", "POST session", r#"{"nam":"a"}"#).is_refusal(400, "nam");
    server.api("ann:x", "GET alerts/7", "").is_refusal(404, "no such alert");
    server.api("ann:x", "PUT alerts", "").is_refusal(405, "method");
    assert_eq!(server.api("ann:x", "GET alerts", "").at("total"), "0");
}

#[test]
fn it_says_why_a_subscriber_got_an_alert_or_did_not() {
    let server = staffed("");
    let subscribe = |name: &str, from: &str, to: &str| {
        let mut agent = Agent::tcp(server.address);
        let request = agent.compose("SUBSCRIBE", "", "").replace(from, to);
        let sender = request.lines().find(|line| line.starts_with("From:")).unwrap();
        assert_eq!(
            agent.status_of(
                request.replace(sender, &format!("From: <sip:{name}@home.example>;tag=1"))
            ),
            200
        );
        agent.notify();
        agent
    };
    let [mut prompt, _slow] = ["prompt", "slow"].map(|name| subscribe(name, "\0", ""));
    let _driller = subscribe("driller", "sip:alerts@", "sip:drills@");
    let id = publish(&server, "", &alert("storm", SQUARE)).at("alerts/0/id");
    prompt.alert();
    let why = |name| {
        server.api("eve:x", &format!("GET alerts/{id}/why?subscriber=sip:{name}@home.example"), "")
    };
    for (name, verdict) in
        [("prompt", "confirmed"), ("slow", "unanswered"), ("driller", "other_channel")]
    {
        eventually(|| (why(name).at("dialogs/0/verdict") == verdict).then_some(()));
    }
    assert_eq!(why("stranger").at("dialogs"), "[]");
    eventually(|| server.audit().contains("explained").then_some(()));
    assert!(!server.audit().contains("home.example"));
}

#[test]
fn the_map_shows_crowds_and_never_a_person() {
    let server = Server::start_with("trusted_proxies = ['127.0.0.1']", STAFF);
    let _hermit = server.watch(&["--at", "10,10"]);
    let makeup = Makeup { spread: Spread::Point, ..Makeup::new(203, Access::Proxy) };
    let package = Package::Alerts("sip:alerts@alerts.example".into());
    let mut crowd = Session::open(&server.publisher("alerts").server, package, makeup).unwrap();
    crowd.subscribe().unwrap();
    let density = server.api("eve:x", "GET map/density", "");
    assert_eq!([density.at("subscribers"), density.at("squares/0/2")], ["204", "200"]);
    assert_eq!(density.at("squares").matches('[').count(), 2, "{density:?}");
}

#[test]
fn the_audit_record_is_read_backwards_in_pages() {
    let server = staffed("");
    let ids = ["a", "b", "c"]
        .map(|name| publish(&server, "hold=true", &alert(name, SQUARE)).at("alerts/0/id"));
    let read = |query: &str| server.api("eve:x", &format!("GET audit?{query}"), "");
    eventually(|| read("").text.contains(&ids[2]).then_some(()));
    let latest = read("limit=2");
    let rest = read(&format!("before={}", latest.at("before")));
    assert_eq!(
        [rest.at("entries/0/id"), latest.at("entries/1/id"), latest.at("entries/0/id")],
        ids
    );
    assert_eq!(
        [rest.at("before"), read(&format!("id={}", ids[1])).at("entries/0/operator")],
        ["null", "ann"]
    );
}
