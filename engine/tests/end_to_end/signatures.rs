//! Proves that only a trusted XML signature over the whole alert counts. Signatures are checked
//! against xmlsec1 in both directions.

use std::process::Command;

use crate::guards::{OPERATORS, order};
use crate::harness::{Keys, Process, SQUARE, Server, alert, has_program, refusal};

const ENVELOPED: &str =
    "<Transform Algorithm='http://www.w3.org/2000/09/xmldsig#enveloped-signature'/>";
const RSA: &str = "2001/04/xmldsig-more#rsa-sha256";
const SHA_256: &str = "2001/04/xmlenc#sha256";

struct Signing(Keys);

impl Signing {
    fn new() -> Option<Self> {
        let keys = Keys::new().filter(|_| has_program("xmlsec1"))?;
        keys.issue("rsa", Some("ca"));
        Some(Self(keys))
    }

    fn server(&self, signer: &str, more: &str) -> Server {
        Server::start_with("", &format!("signers = ['{}']\n{more}", self.0.path(signer)))
    }

    fn with(
        &self,
        document: &str,
        signer: &str,
        [method, digest]: [&str; 2],
        transforms: &str,
    ) -> String {
        let template = format!(
            "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'><SignedInfo>\
             <CanonicalizationMethod Algorithm='http://www.w3.org/TR/2001/REC-xml-c14n-20010315'/>\
             <SignatureMethod Algorithm='http://www.w3.org/{method}'/><Reference URI=''><Transforms>{transforms}</Transforms>\
             <DigestMethod Algorithm='http://www.w3.org/{digest}'/><DigestValue/></Reference></SignedInfo>\
             <SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature></alert>"
        );
        let (path, keys) =
            (self.0.path("alert.xml"), format!("{0}.key,{0}.pem", self.0.path(signer)));
        std::fs::write(&path, document.replace("</alert>", &template)).unwrap();
        Process::start(Command::new("xmlsec1").args([
            "--sign",
            "--privkey-pem",
            &keys,
            "--output",
            &path,
            &path,
        ]))
        .ends_with(0);
        std::fs::read_to_string(path).unwrap()
    }

    fn by(&self, signer: &str, name: &str) -> String {
        let method =
            if signer.starts_with("rsa") { RSA } else { "2001/04/xmldsig-more#ecdsa-sha256" };
        self.with(&alert(name, SQUARE), signer, [method, SHA_256], ENVELOPED)
    }
}

#[track_caller]
fn assert_refused(server: &Server, document: String, cause: &str) {
    let (status, warnings) = refusal(server.try_publish(document));
    assert!(status == 403 && warnings.contains(cause), "{status} {warnings}");
}

#[test]
fn only_a_trusted_signature_over_the_whole_alert_counts() {
    let Some(signing) = Signing::new() else { return };
    let server = signing.server("ca.pem", "");
    ["rsa", "server"]
        .into_iter()
        .for_each(|signer| drop(server.publish(signing.by(signer, signer))));
    signing.0.issue("stranger", None);
    let without_area = format!(
        "{ENVELOPED}<Transform Algorithm='http://www.w3.org/TR/1999/REC-xpath-19991116'>\
         <XPath>not(ancestor-or-self::*[local-name()='area'])</XPath></Transform>"
    );
    assert_refused(&server, alert("a", SQUARE), "not signed");
    assert_refused(&server, signing.by("stranger", "a"), "not trusted");
    assert_refused(
        &server,
        signing.by("rsa", "a").replace("Take shelter", "Go outside"),
        "does not match",
    );
    assert_refused(
        &server,
        signing.with(&alert("a", SQUARE), "rsa", [RSA, SHA_256], &without_area),
        "whole alert",
    );

    // A genuine alert inside a forged one, and a genuine signature on a forged one.
    let genuine = signing.by("rsa", "a");
    let signature = &genuine[genuine.find("<Signature").unwrap()..];
    assert_refused(
        &server,
        alert("forged", SQUARE).replace("</alert>", signature),
        "does not match",
    );
    let hidden = format!("<Object>{}</Object></Signature>", alert("forged", SQUARE));
    assert_eq!(refusal(server.try_publish(genuine.replace("</Signature>", &hidden))).0, 425);
}

#[test]
fn a_pinned_certificate_vouches_for_nobody_else() {
    let Some(signing) = Signing::new() else { return };
    signing.0.issue("child", Some("rsa"));
    let server = signing.server("rsa.pem", "");
    server.publish(signing.by("rsa", "a"));
    ["child", "server"]
        .into_iter()
        .for_each(|signer| assert_refused(&server, signing.by(signer, "b"), "not trusted"));
}

#[test]
fn sha_1_needs_its_setting() {
    let Some(signing) = Signing::new() else { return };
    let (strict, lenient) =
        (signing.server("ca.pem", ""), signing.server("ca.pem", "allow_sha1 = true"));
    for (name, method) in [("a", "2000/09/xmldsig#rsa-sha1"), ("b", RSA)] {
        let document =
            signing.with(&alert(name, SQUARE), "rsa", [method, "2000/09/xmldsig#sha1"], ENVELOPED);
        lenient.publish(&document);
        assert_refused(&strict, document, "SHA-1");
    }
}

#[test]
fn each_of_two_signatures_covers_the_alert_without_both() {
    let Some(signing) = Signing::new() else { return };
    signing.0.issue("rsa-relay", None);
    let document = alert("a", SQUARE);
    let [own, relayed] = ["rsa", "rsa-relay"]
        .map(|signer| signing.with(&document, signer, [RSA, SHA_256], ENVELOPED));
    let both = own.replace("</alert>\n", &relayed[relayed.find("<Signature").unwrap()..]);
    let both =
        both.replace("</Signature>", "<Object xmlns=''><Note>relayed</Note></Object></Signature>");
    ["ca.pem", "rsa-relay.pem"]
        .into_iter()
        .for_each(|signer| drop(signing.server(signer, "").publish(&both)));
}

#[test]
fn what_publish_signs_passes_xmlsec1_and_watch_marks_the_rest() {
    let Some(signing) = Signing::new() else { return };
    let (keys, server) =
        (&signing.0, Server::start_with("", "[pacing]\nextreme_skips_wait = true"));
    let mut watch =
        server.watch(&["--json", "--signer", &keys.path("ca.pem"), "--sender", "met@*"]);
    let mut seen = 0;
    let mut relay = |document: String, arguments: &[&str]| {
        server.file("a.xml", document.replace("Severe", "Extreme"));
        server.command(&[&["publish", "a.xml"], arguments].concat()).ends_with(0);
        seen += 1;
        let mut line = watch.expect("}\n", seen).lines().last().unwrap().as_bytes().to_vec();
        let line = simd_json::to_owned_value(&mut line).unwrap();
        let text = |name| {
            simd_json::prelude::ValueObjectAccessAsScalar::get_str(&line, name)
                .unwrap_or_default()
                .to_owned()
        };
        (text("document"), text("suspicious"))
    };
    for signer in ["rsa", "server"] {
        let (certificate, key) =
            (keys.path(&format!("{signer}.pem")), keys.path(&format!("{signer}.key")));
        let arguments = ["--sign", "--cert", &certificate, "--key", &key];
        let (document, doubt) =
            relay(alert(signer, SQUARE).replace("shelter", "café &amp; shelter"), &arguments);
        assert_eq!(doubt, "");
        let path = server.file("signed.xml", document);
        Process::start(
            Command::new("xmlsec1")
                .args(["--verify", "--trusted-pem", &keys.path("ca.pem")])
                .arg(path),
        )
        .ends_with(0);
        assert!(
            relay(alert(signer, SQUARE).replace("met@", "other@"), &arguments).1.contains("sender")
        );
    }
    assert!(relay(alert("unsigned", SQUARE), &[]).1.contains("not signed"));
}

#[test]
fn a_held_alert_is_not_released_once_its_signer_has_been_taken_out() {
    let Some(signing) = Signing::new() else { return };
    let mut server = signing.server("rsa.pem", &format!("approve_above = 0\n{OPERATORS}"));
    let _watch = server.watch(&[]);
    assert!(server.publish(signing.by("rsa", "a")).is_held);
    // The audit record, which has the id, may lose its last line in the crash.
    let release = format!("alerts/{}/release", server.alert_id(1));
    server.edit_settings("/rsa.pem", "/server.pem");
    server.restart();
    assert_eq!(order(&server, &release), 409);
}
