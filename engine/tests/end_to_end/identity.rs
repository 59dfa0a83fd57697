//! Proves that a proxy's asserted identity and the Identity header count only when they can be
//! trusted, and that Restricted and Private alerts reach only those entitled to them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

use crate::harness::{Agent, Keys, PASSWORD, SQUARE, Server, alert};

fn publish(server: &Server, header: &str) -> u16 {
    let mut agent = Agent::tcp(server.address);
    let name = agent.address().port().to_string();
    let request = agent.compose(
        "PUBLISH",
        &format!("{header}\nContent-Type: application/cap+xml"),
        &alert(&name, SQUARE),
    );
    agent.status_of(request)
}

#[test]
fn an_asserted_identity_counts_only_from_a_trusted_proxy() {
    let identities = "identities = ['sip:met@agency.example']";
    let (trusting, wary) = (
        Server::start_with("trusted_proxies = ['127.0.0.1']", identities),
        Server::start_with("", identities),
    );
    let (known, unknown) = (
        "P-Asserted-Identity: \"Met\" <sip:met@Agency.example;x=1>",
        "P-Asserted-Identity: <sip:x@agency.example>",
    );
    assert_eq!(
        [publish(&trusting, known), publish(&trusting, unknown), publish(&wary, known)],
        [200, 401, 401]
    );
}

#[test]
fn an_identity_header_must_be_fresh_trusted_for_this_request_and_unused() {
    let Some(keys) = Keys::new() else { return };
    keys.issue("stranger", None);
    let tables = format!(
        "identities = ['sip:tester@client.example']\n[[identity]]\nidentities = ['sip:*@client.example']\ncertificates = ['{}']",
        keys.path("server.pem")
    );
    let server = Server::start_with("", &tables);
    let passport = |signer: &str, age: i64, to: &str, is_compact: bool| {
        let (random, der) =
            (SystemRandom::new(), PrivateKeyDer::from_pem_file(keys.path(signer)).unwrap());
        let key =
            EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, der.secret_der(), &random)
                .unwrap();
        let issued = jiff::Timestamp::now() - jiff::SignedDuration::from_secs(age);
        let claims = format!(
            r#"{{"dest":{{"uri":["{to}"]}},"iat":{},"orig":{{"uri":"sip:tester@client.example"}}}}"#,
            issued.as_second()
        );
        let signed =
            [r#"{"alg":"ES256","typ":"passport","x5u":"https://client.example/c"}"#, &claims]
                .map(|part| URL_SAFE_NO_PAD.encode(part))
                .join(".");
        let signature = URL_SAFE_NO_PAD.encode(key.sign(&random, signed.as_bytes()).unwrap());
        let (date, shown) =
            (issued.strftime("%a, %d %b %Y %H:%M:%S GMT"), if is_compact { "." } else { &signed });
        format!("Date: {date}\nIdentity: {shown}.{signature};info=<https://client.example/c>")
    };
    let (ours, good) = ("sip:alerts@alerts.example", "server.key");
    let once = passport(good, 0, ours, false);
    let [first, second] = [0, 1].map(|_| passport(good, 0, ours, false));
    let both = format!("{first}\n{}", second.lines().last().unwrap());
    assert_eq!([&both, &second].map(|header| publish(&server, header)), [200, 403]);
    let headers = [
        &once,
        &once,
        &passport(good, 0, ours, true),
        &passport(good, 120, ours, false),
        &passport(good, 0, "sip:other@alerts.example", false),
        &passport("stranger.key", 0, ours, false),
    ];
    assert_eq!(headers.map(|header| publish(&server, header)), [200, 403, 200, 403, 438, 438]);
}

#[test]
fn restricted_and_private_alerts_reach_only_the_entitled_even_after_a_crash() {
    let account = |name, rights| {
        format!("[[subscriber]]\nname = '{name}'\npassword = '{PASSWORD}'\n{rights}\n")
    };
    let tables = account("police", "restrictions = ['Police*']")
        + &account("mayor", "addresses = ['Town Hall']");
    let mut server =
        Server::start_with("", &format!("{tables}[pacing]\nextreme_skips_wait = true"));
    let udp = format!("udp:{}", server.address);
    let mut watches =
        ["police", "mayor", "nobody"].map(|name| server.watch(&["-u", name, "-s", &udp]));
    server.file("wrong", "guess");
    assert!(
        server
            .command(&["watch", "-u", "police", "--password-file", "wrong"])
            .ends_with(1)
            .contains("password")
    );
    server.restart();
    for (name, scope) in [
        ("restricted", "Restricted</scope><restriction>Police only</restriction>"),
        ("private", "Private</scope><addresses>Town \"Town Hall\"</addresses>"),
        ("unclaimed", "Private</scope><addresses>Town Hall</addresses>"),
        ("public", "Public</scope>"),
    ] {
        server.publish(
            alert(name, SQUARE).replace("Public</scope>", scope).replace("Severe", "Extreme"),
        );
    }
    let seen = watches.each_mut().map(|watch| {
        let output = watch.expect(",public,", 1);
        [",restricted,", ",private,", ",unclaimed,"].map(|name| output.contains(name))
    });
    assert_eq!(seen, [[true, false, false], [false, true, false], [false; 3]]);
}
