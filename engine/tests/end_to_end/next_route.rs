//! Proves that an emergency call goes on to the next route when its answering point is down behind
//! a proxy.

use std::net::TcpStream;
use std::process::Command;

use crate::api::STAFF;
use crate::emergency_calls::{AnsweringPoint, call, station};
use crate::harness::{Agent, DEPLOY, Process, Server, eventually, free_port, has_program};
use crate::lost::lost_server;
use crate::reports::{SENSOR, TRUSTED, sense};

/// For calls from [`WEST`], and for reports that are Severe.
pub fn router(first: &str, default: &str) -> Server {
    let rules = format!(
        "[emergency]\ndefault_route = '{default}'\nunverified_per_minute = 60\n[reports]\nescalate_from = 'Severe'\n"
    );
    let mut server = lost_server(
        "a.example",
        0,
        &[station("sos", "west", first), rules, SENSOR.into(), STAFF.into()],
    );
    // Each call then counts against the address in its own Via.
    server.edit_settings("[sip]", &format!("[sip]\n{TRUSTED}"));
    server.restart();
    server
}

const WEST: &str = "50.5 8.5";

/// The status that the caller gets, once `answer` has played the answering points.
pub fn place_call(server: &Server, answer: impl FnOnce()) -> u16 {
    let mut agent = Agent::tcp(server.address);
    let request = call(&mut agent, "MESSAGE", "", WEST);
    agent.send(request);
    answer();
    agent.try_receive().unwrap().status()
}

#[test]
fn a_call_goes_on_when_kamailio_cannot_reach_the_answering_point() {
    if !has_program("kamailio") {
        return;
    }
    let (address, default) = (format!("127.0.0.1:{}", free_port()), AnsweringPoint::new());
    let server = router(&format!("sip:psap@{address};transport=tcp"), &default.uri());
    let mut command = Command::new("kamailio");
    command.args(["-DD", "-E", "-A", "NODES=127.0.0.1/32", "-l", &format!("tcp:{address}")]);
    command.args(["-A", &format!("ENGINE=\"sip:127.0.0.1:{};transport=tcp\"", free_port())]);
    command
        .args(["-f", &format!("{DEPLOY}/kamailio/kamailio.cfg"), "-Y"])
        .arg(server.folder.path());
    let _proxy = Process::start(&mut command);
    eventually(|| TcpStream::connect(&address).ok());
    assert_eq!(place_call(&server, || drop(default.answer(200))), 200);
    server.expect_problem(&address);
}

#[test]
fn a_call_goes_on_after_each_response_that_says_down_and_the_operator_is_told() {
    for statuses in [[404, 408, 477], [480, 500, 504]] {
        let [west, default] = [(); 2].map(|()| AnsweringPoint::new());
        let server = router(&west.uri(), &default.uri());
        for status in statuses {
            assert_eq!(
                place_call(&server, || drop((west.answer(status), default.answer(200)))),
                200
            );
        }
        server.expect_problem("did not take its last emergency call");
        server.expect_metric(r#"capcast_servers_failing{role="answering_point"} 1"#);
        server.expect_metric("capcast_calls_failed_total 0");
        let both = format!("from {}; 200 OK from {}", west.uri(), default.uri());
        eventually(|| (server.audit().matches(&both).count() == 3).then_some(()));

        assert_eq!(place_call(&server, || drop(west.answer(603))), 603);
        server.expect_no_problems();
    }
}

#[test]
fn when_every_route_fails_the_caller_gets_the_best_response() {
    let [west, default] = [(); 2].map(|()| AnsweringPoint::new());
    let server = router(&west.uri(), &default.uri());
    for (first, second, best) in
        [(500, 480, 480), (480, 500, 480), (408, 408, 504), (408, 503, 500)]
    {
        assert_eq!(
            place_call(&server, || drop((west.answer(first), default.answer(second)))),
            best
        );
    }
    server.expect_metric("capcast_calls_failed_total 4");
    eventually(|| (server.audit().matches("no answering point could").count() == 4).then_some(()));
}

#[test]
fn an_escalation_outlasts_a_proxys_refusals_and_one_that_is_given_up_is_reported() {
    let [west, default] = [(); 2].map(|()| AnsweringPoint::new());
    let server = router(&west.uri(), &default.uri());
    sense(&server, "FIRE --severity Severe --at 50.5,8.5").ends_with(0);
    drop((west.answer(477), default.answer(404), west.answer(200)));

    sense(&server, "SMOKE --severity Severe --at 50.5,8.5").ends_with(0);
    drop((west.answer(403), default.answer(403)));
    server.expect_metric("capcast_calls_failed_total 1");
    eventually(|| server.audit().contains("no answering point took it").then_some(()));
}
