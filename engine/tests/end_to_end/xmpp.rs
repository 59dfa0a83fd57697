//! Proves that public alerts arrive over XMPP once each, even when the engine or Prosody restarts,
//! and within the limits that Prosody sets. The receiving client writes its own stanzas, without an XMPP library.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{
    Keys, Process, SQUARE, Server, alert, eventually, free_port, has_program, large_alert,
};

/// `more` adds settings, or replaces them.
fn prosody(folder: &TempDir, keys: &Keys, port: u16, more: &str) -> Process {
    let (path, key, certificate) =
        (folder.path().display(), keys.path("server.key"), keys.path("server.pem"));
    let settings = format!(
        "run_as_root = true; data_path = '{path}'; certificates = '{path}'; log = '*console'\n\
        interfaces = {{ '127.0.0.1' }}; c2s_ports = {{ {port} }}; modules_disabled = {{ 's2s' }}\n\
        modules_enabled = {{ 'saslauth', 'tls', 'disco' }}; admins = {{ 'capcast@chat.example' }}\n\
        authentication = 'internal_plain'; c2s_require_encryption = false; allow_unencrypted_plain_auth = true\n\
        ssl = {{ key = '{key}', certificate = '{certificate}' }}\n{more}\n\
        VirtualHost 'chat.example'\nComponent 'pubsub.chat.example' 'pubsub'\n"
    );
    let accounts = folder.path().join("chat%2eexample/accounts");
    std::fs::create_dir_all(&accounts).unwrap();
    for name in ["capcast", "reader"] {
        std::fs::write(accounts.join(format!("{name}.dat")), "return { password = 'secret' };")
            .unwrap();
    }
    std::fs::write(folder.path().join("prosody.cfg.lua"), settings).unwrap();
    Process::start(
        Command::new("prosody")
            .arg("-F")
            .arg("--config")
            .arg(folder.path().join("prosody.cfg.lua")),
    )
}

fn engine(keys: &Keys, port: u16) -> Server {
    let table = format!(
        "[xmpp]\naccount = 'capcast@chat.example'\npassword = 'secret'\nserver = '127.0.0.1:{port}'\n\
        certificates = ['{}']\nservice = 'pubsub.chat.example'",
        keys.path("server.pem")
    );
    let mut server = Server::start_with("", &table);
    server.process.expect("XMPP server has every active alert", 1);
    server
}

/// An engine that has logged in to a Prosody with these further settings, and a reader of its node.
fn with_prosody(more: &str) -> Option<(Server, Reader, impl Sized + use<>)> {
    let keys = Keys::new().filter(|_| has_program("prosody"))?;
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let more = more.replace("KEYS/", &keys.path(""));
    let chat = prosody(&folder, &keys, port, &more);
    Some((engine(&keys, port), Reader::subscribe(port), (chat, folder, keys)))
}

struct Reader(TcpStream);

impl Reader {
    fn subscribe(port: u16) -> Self {
        let mut reader = Self(eventually(|| TcpStream::connect(("127.0.0.1", port)).ok()));
        reader.0.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
        let open = "<stream:stream to='chat.example' version='1.0' xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams'>";
        reader.exchange(open, "</stream:features>");
        reader.exchange("<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='PLAIN'>AHJlYWRlcgBzZWNyZXQ=</auth>", "<success");
        reader.exchange(open, "</stream:features>");
        reader.exchange("<iq type='set' id='1'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>r</resource></bind></iq>", "</iq>");
        reader.ask("set", "<subscribe node='alerts' jid='reader@chat.example/r'/>");
        reader
    }

    fn ask(&mut self, kind: &str, action: &str) -> String {
        let stanza = format!(
            "<iq type='{kind}' id='2' to='pubsub.chat.example'><pubsub xmlns='http://jabber.org/protocol/pubsub'>{action}</pubsub></iq>"
        );
        self.exchange(&stanza, "</iq>")
    }

    /// Gives all that comes up to `end`.
    #[track_caller]
    fn exchange(&mut self, stanza: &str, end: &str) -> String {
        self.0.write_all(stanza.as_bytes()).unwrap();
        let (mut text, mut byte) = (Vec::new(), [0]);
        while !text.ends_with(end.as_bytes()) {
            assert!(
                self.0.read_exact(&mut byte).is_ok(),
                "no {end} in {}",
                String::from_utf8_lossy(&text)
            );
            text.extend(byte);
        }
        String::from_utf8(text).unwrap()
    }
}

#[test]
fn public_alerts_arrive_over_xmpp_once_each_across_restarts_of_either_server() {
    let Some(keys) = Keys::new().filter(|_| has_program("prosody")) else { return };
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let chat = prosody(&folder, &keys, port, "");
    let mut server = engine(&keys, port);
    let mut reader = Reader::subscribe(port);

    server.publish(alert("secret", SQUARE).replace("Public", "Restricted"));
    server.publish(alert("drill", SQUARE).replace("Actual", "Exercise"));
    server.file(
        "storm.xml",
        alert("storm", SQUARE).replace("Take shelter.", "Go <!-- now --> in &amp; stay"),
    );
    server.command(&["publish", "storm.xml"]).ends_with(0);
    let event = reader.exchange("", "</message>");
    assert!(
        event.contains("<alert xmlns='urn:oasis:names:tc:emergency:cap:1.2'><identifier>storm<")
            && event.contains("Go  in &amp; stay"),
        "{event}"
    );

    server.restart();
    server.publish(large_alert("large", 400_000));
    let event = reader.exchange("", "</message>");
    assert!(event.contains(">large<") && event.contains("capcast:shortened"), "{event}");

    drop(chat);
    server.command(&["cancel", "storm.xml"]).ends_with(0);
    server.expect_metric("capcast_xmpp_stalled 1");
    let _chat = prosody(&folder, &keys, port, "");
    server.expect_metric("capcast_xmpp_stalled 0");
    let items = Reader::subscribe(port).ask("get", "<items node='alerts'/>");
    assert!(
        items.matches("<alert ").count() == 2
            && items.contains(">Cancel<")
            && !items.contains(">storm<"),
        "{items}"
    );
}

#[test]
fn a_server_that_offers_channel_binding_lets_the_engine_in() {
    let settings =
        "ssl = { key = 'KEYS/server.key', certificate = 'KEYS/server.pem', protocol = 'tlsv1_2' }";
    let Some((server, mut reader, _chat)) = with_prosody(settings) else { return };
    server.publish(large_alert("storm", 100_000));
    let event = reader.exchange("", "</message>");
    assert!(event.contains(">storm<") && event.len() > 100_000);
}

#[test]
fn at_prosodys_usual_rate_large_alerts_go_shortened_and_the_most_urgent_goes_first() {
    let Some((server, mut reader, _chat)) =
        with_prosody("modules_enabled = { 'saslauth', 'tls', 'disco', 'limits' }")
    else {
        return;
    };
    let minor = |name: &str, bytes| large_alert(name, bytes).replace("Severe", "Minor");
    server.publish(minor("large", 150_000));
    let event = reader.exchange("", "</message>");
    assert!(event.contains(">large<") && event.contains("capcast:shortened"), "{event}");

    (0..12).for_each(|number| drop(server.publish(minor(&format!("minor-{number}"), 8000))));
    server.publish(alert("grave", SQUARE).replace("Severe", "Extreme"));
    let events = (0..13).map(|_| reader.exchange("", "</message>"));
    let are_grave: Vec<_> = events.map(|event| event.contains(">grave<")).collect();
    assert!(are_grave[..8].contains(&true), "{are_grave:?}");
}

#[test]
fn a_stanza_that_ends_the_stream_is_followed_by_the_shorter_copy_and_by_the_rest() {
    let Some((server, mut reader, _chat)) = with_prosody("c2s_stanza_size_limit = 20000") else {
        return;
    };
    server.publish(large_alert("large", 100_000));
    server.publish(alert("small", SQUARE));
    let events = [(); 2].map(|()| reader.exchange("", "</message>")).concat();
    assert!(events.contains("capcast:shortened") && events.contains(">small<"), "{events}");
    server.expect_metric("capcast_xmpp_stalled 0");
}

#[test]
fn a_node_that_is_too_small_keeps_the_most_urgent_and_is_a_problem() {
    let Some((mut server, mut reader, _chat)) = with_prosody("pubsub_max_items = 2") else {
        return;
    };
    server.publish(alert("grave", SQUARE).replace("Severe", "Extreme"));
    ["one", "two"].into_iter().for_each(|name| drop(server.publish(alert(name, SQUARE))));
    server.process.expect("XMPP node is full", 1);
    server.expect_metric("capcast_xmpp_stalled 1");
    eventually(|| {
        let answer = reader.ask("get", "<items node='alerts'/>");
        answer.rsplit("<iq ").next()?.contains(">grave<").then_some(())
    });
}
