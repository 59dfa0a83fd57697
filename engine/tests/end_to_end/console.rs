//! Proves that an operator can draw, release, follow and cancel alerts in the web console. The
//! tests drive Chromium against a real engine.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::api::{STAFF, staffed};
use crate::harness::{BINARY, Browser, Process, SQUARE, Server, alert, subscribers};
use crate::reports::{SENSOR, sense};

const MARKUP: &str = "<img src=x onerror=alert(1)><b>Dam</b> & co";

fn open(browser: &Browser, server: &Server) {
    browser.open(&format!("http://{}/", server.logged("admin on http://")));
}

fn log_in(browser: &Browser, name: &str, password: &str) {
    browser.type_in("name", name);
    browser.press(&[Browser::TAB, password, Browser::ENTER].concat());
    browser.see(&format!("Log out {name}"));
}

fn write_message(browser: &Browser, headline: &str) {
    for (name, text) in [
        ("areaDesc", "The middle of the land"),
        ("category", "Weather"),
        ("event", "Flood"),
        ("severity", "Severe"),
        ("urgency", "Immediate"),
        ("certainty", "Observed"),
        ("headline", headline),
        ("instruction", "Move to higher ground."),
    ] {
        browser.type_in(name, text);
    }
}

#[test]
fn an_upload_is_previewed_released_by_a_second_person_followed_and_cancelled() {
    let Some(browser) = Browser::start() else { return };
    let server = staffed("approve_above = 1");
    let [mut first, mut second] = subscribers(&server);
    let headline = format!(
        "<headline>{}</headline><instruction>",
        MARKUP.replace('&', "&amp;").replace('<', "&lt;")
    );
    let document = alert("dam", SQUARE).replace("<instruction>", &headline);
    open(&browser, &server);
    browser.type_in("name", &["ann", Browser::TAB, "guess", Browser::ENTER].concat());
    browser.see("The name or password is wrong");
    browser.inspect("login");
    open(&browser, &server);
    log_in(&browser, "ann", "x");

    browser.click("Send");
    browser.type_in("file", server.file("dam.xml", &document).to_str().unwrap());
    browser.see("2 subscribers");
    browser.see("31,800 km²");
    browser.expect("document.querySelectorAll('path.area').length == 1");
    browser.click("Submit for approval");
    browser.inspect("upload");
    assert_eq!(server.api("ann:x", "GET alerts", "").at("total"), "0");
    browser.type_in("word", &["live", Browser::ENTER].concat());
    browser.see("Reject…");
    assert!(!browser.text().contains("Release…"));

    browser.click("Log out");
    browser.see("Log in");
    log_in(&browser, "bob", "x");
    browser.click("Alerts");
    browser.see("1 held for approval");
    browser.inspect("held");
    browser.click("Dam");
    browser.click("Release…");
    browser.type_in("word", "LIVE");
    browser.inspect("release");
    browser.click("Release and send");
    browser.see("Not confirmed: 2 subscribers");
    assert_eq!(first.alert(), document);
    browser.see("50% confirmed");
    browser.inspect("halfway");
    second.alert();
    browser.see("100% confirmed");
    browser.see(MARKUP);
    browser.expect(
        "document.querySelector('.curve .line') != null && !document.querySelector('main img')",
    );

    browser.click("Log out");
    browser.see("Log in");
    log_in(&browser, "ann", "x");
    browser.click("Alerts");
    browser.see("1 alert in force");
    browser.click("Cancel alert…");
    browser.inspect("cancel");
    browser.click("Send the Cancel");
    for subscriber in [&mut first, &mut second] {
        let cancel = subscriber.alert();
        assert!(cancel.contains("<msgType>Cancel<") && cancel.contains(",dam,"), "{cancel}");
        assert!(cancel.contains("<note>This alert has been cancelled.<"), "{cancel}");
    }
    browser.see("Cancel's own delivery");
    browser.see("100% confirmed");
    browser.inspect("cancelled");
    browser.click("Audit");
    browser.see("released\tbob");
    browser.inspect("audit");
}

#[test]
fn the_demos_crowd_gets_a_drill_that_is_drawn_on_the_map() {
    let Some(browser) = Browser::start() else { return };
    let mut demo = Process::start(Command::new(BINARY).args(["demo", "--keep", "-n", "30000"]));
    let output = demo.expect("Ctrl-C", 1);
    let printed = |label| output.split(label).nth(1).unwrap().split_whitespace().next().unwrap();
    browser.open(printed("Console"));
    log_in(&browser, "duty", printed("Password"));
    browser.see("No alert in force");
    browser.click("Drill");
    browser.see("100% confirmed");
    browser.expect("document.querySelector('.legend .scale') != null && document.querySelector('.country') != null");
    browser.inspect("drills");

    browser.click("Send");
    write_message(&browser, "Flooding along the river");
    browser.click_map(-150, -120);
    browser.click_map(120, -60);
    browser.click("Preview");
    browser.see("at least three corners");
    browser.click_map(60, 130);
    browser.click_map(-130, 60);
    browser.inspect("compose");
    browser.click("Preview");
    browser.see("of this channel");
    browser.inspect("preview");
    let promised = browser.evaluate("document.querySelector('.figure').innerText.split(' ')[0]");
    assert_ne!(promised, "0");
    browser.click("Send drill to");
    browser.see("100% confirmed");
    browser.see(&format!("Confirmed\n{promised}\n"));
    browser.inspect("progress");

    browser.click("Live");
    browser.see("No alert in force");
    demo.signal(Signal::SIGINT);
    demo.ends_with(0);
    browser.see("out of date");
    browser.inspect("stale");
}

#[test]
fn a_drill_cannot_go_out_live_and_a_whole_region_is_called_that() {
    let Some(browser) = Browser::start() else { return };
    let county = br#"{"type":"Feature","properties":{"name":"<i>Vale</i>","code":"7"},"geometry":{"type":"Polygon","coordinates":[[[7,49],[9,49],[9,51],[7,51],[7,49]]]}}"#;
    let settings = format!(
        "{STAFF}[[gazetteer]]\nfile = 'county.json'\ngeocodes = {{ CODE = '{{code}}' }}\ncivic = {{ country = 'DE', A1 = '{{name}}' }}"
    );
    let server = Server::start_on("127.0.0.1", "", &settings, &[("county.json", county)]);
    let (mut watch, storm) = (server.watch(&["--at", "50,8"]), alert("storm", SQUARE));
    open(&browser, &server);
    log_in(&browser, "ann", "x");
    browser.click("Send");
    browser.type_in(
        "file",
        server.file("drill.xml", storm.replace("Actual", "Test")).to_str().unwrap(),
    );
    browser.see("would not reach the public");
    browser.click("Drill");
    browser.see("New drill");
    browser.type_in("file", server.file("live.xml", storm).to_str().unwrap());
    browser.expect("document.querySelector('#page .bad').innerText.includes('Actual')");

    browser.click("Live");
    browser.see("New live alert");
    write_message(&browser, "Flood");
    browser.type_in("sender", "ann@agency.example");
    browser.type_in("map", Browser::ENTER);
    for key in [Browser::RIGHT, Browser::DOWN] {
        let before =
            browser.evaluate("document.querySelector('.leaflet-map-pane').style.transform");
        browser.press(key);
        browser.expect(&format!(
            "document.querySelector('.leaflet-map-pane').style.transform != '{before}'"
        ));
        browser.press(Browser::ENTER);
    }
    browser.expect("new Set(document.querySelector('[name=corners]').value.split(' ')).size == 3");
    browser.click("Regions");
    browser.click("<i>Vale</i>");
    browser.click("Preview");
    browser.see("WHOLE of each region");
    browser.inspect("region");
    browser.type_in("word", "LIVE");
    browser.click("Send LIVE alert to 1 subscriber");
    watch.expect("Move to higher ground.", 1);
}

#[test]
fn incidents_and_health_are_shown_and_an_ended_session_asks_again() {
    let Some(browser) = Browser::start() else { return };
    let mut server = staffed(SENSOR);
    sense(&server, "<b>SMOKE</b> --at 50.1,8.7").ends_with(0);
    open(&browser, &server);
    log_in(&browser, "bob", "x");
    browser.click("Incidents");
    browser.see("<b>SMOKE</b>");
    browser.see("50.1, 8.7");
    browser.inspect("incidents");
    browser.click("Health");
    browser.see("All is well");
    browser.click("Suspend…");
    browser.press(Browser::ENTER);
    browser.expect("!document.querySelector('dialog')");
    assert!(!server.api("bob:x", "GET publishers", "").text.contains("bob"));
    browser.click("Suspend…");
    browser.click("Suspend it");
    browser.see("suspended by bob");
    browser.inspect("health");

    server.edit_settings("password = 'x'", "password = 'y'");
    server.process.signal(Signal::SIGHUP);
    browser.see("The session has ended");
    log_in(&browser, "bob", "y");
    browser.see("suspended by bob");
}
