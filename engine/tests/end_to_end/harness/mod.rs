//! Starts the engines and peers that the tests need, and makes their alerts. Everything stays on
//! loopback, or in network namespaces that a test has made.

mod agent;
mod api;
mod browser;
mod kamailio;
mod keys;
mod nats;
mod phone;
mod process;
mod server;
mod site;
mod stalls;
mod web;
mod wire;

use std::net::{TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};

pub use agent::{Agent, Received};
pub use api::Reply;
pub use browser::Browser;
use jiff::{SignedDuration, Timestamp};
pub use kamailio::Kamailio;
pub use keys::Keys;
pub use nats::Nats;
pub use phone::Phone;
pub use process::{Process, eventually, has_program, is_available};
pub use server::{BINARY, PASSWORD, Server, XDP_INTERFACE};
pub use site::Site;
pub use web::Page;
pub use wire::{Wire, fall_silent};

pub const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
pub const SQUARE: &str = "<polygon>49,7 49,9 51,9 51,7 49,7</polygon>";

/// A live storm warning for an hour, with this content in its `area`.
pub fn alert(name: &str, area: &str) -> String {
    let stamp = |hours| {
        (Timestamp::now() + SignedDuration::from_hours(hours))
            .strftime("%Y-%m-%dT%H:%M:%S-00:00")
            .to_string()
    };
    format!(
        "<alert xmlns='urn:oasis:names:tc:emergency:cap:1.2'><identifier>{name}</identifier>\
         <sender>met@agency.example</sender><sent>{}</sent><status>Actual</status><msgType>Alert</msgType>\
         <scope>Public</scope><info><category>Met</category><event>Storm</event><urgency>Immediate</urgency>\
         <severity>Severe</severity><certainty>Likely</certainty><expires>{}</expires>\
         <instruction>Take shelter.</instruction><area><areaDesc>Valley</areaDesc>{area}</area></info></alert>",
        stamp(0),
        stamp(1)
    )
}

/// The Cancel of an [`alert`] with this name.
pub fn cancel(name: &str, original: &str) -> String {
    let sent = original.split("<sent>").nth(1).unwrap().split('<').next().unwrap();
    let references = format!("</scope><references>met@agency.example,{name},{sent}</references>");
    alert(&format!("not-{name}"), "")
        .replace(">Alert<", ">Cancel<")
        .replace("</scope>", &references)
}

/// An Update of the [`alert`] with this name, with this content in its `area`.
pub fn update(name: &str, (old_name, old): (&str, &str), area: &str) -> String {
    let update = cancel(old_name, old).replace(">Cancel<", ">Update<");
    update
        .replace(&format!("not-{old_name}"), name)
        .replace("</areaDesc>", &format!("</areaDesc>{area}"))
}

/// The status of a publisher's refusal, and its warnings.
#[track_caller]
pub fn refusal<T: std::fmt::Debug>(outcome: Result<T, capcast_client::Error>) -> (u16, String) {
    match outcome {
        Err(capcast_client::Error::Refused { status, warnings }) => (status.0, warnings.join("\n")),
        other => panic!("not refused: {other:?}"),
    }
}

/// The same for [`SQUARE`], with a recording of this size.
pub fn large_alert(name: &str, bytes: usize) -> String {
    let sound = format!(
        "<resource><resourceDesc>Siren</resourceDesc><derefUri>{}</derefUri></resource><area>",
        "A".repeat(bytes)
    );
    alert(name, SQUARE).replace("<area>", &sound)
}

/// A port that was free for both UDP and TCP a moment ago. It is below those that the kernel gives
/// to outgoing connections, and no other test of this run gets it.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 40) as u16 * 500;
    let is_free = |&port: &u16| {
        TcpListener::bind(("0.0.0.0", port)).is_ok() && UdpSocket::bind(("0.0.0.0", port)).is_ok()
    };
    std::iter::repeat_with(|| first + NEXT.fetch_add(1, Ordering::Relaxed)).find(is_free).unwrap()
}

/// Each has a connection of its own, wants every alert, and answers only when it is told to.
pub fn subscribers<const N: usize>(server: &Server) -> [Agent; N] {
    let mut agents = [(); N].map(|()| Agent::tcp(server.address));
    agents.iter_mut().for_each(|agent| assert!(agent.subscribe("").body().is_empty()));
    agents
}
