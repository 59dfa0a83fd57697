//! Logging in to an XMPP server with SASL (RFC 6120 §6).
//!
//! There is no channel binding, and SCRAM says so with the flag `n`. With SCRAM the server must also
//! prove that it knows the password.

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use minidom::Element;
use sasl::client::Mechanism;
use sasl::client::mechanisms::{Anonymous, Plain, Scram};
use sasl::common::scram::{Sha1, Sha256};
use sasl::common::{ChannelBinding, Credentials};

use super::element;
use super::stream::{Stream, condition};

const SASL: &str = "urn:ietf:params:xml:ns:xmpp-sasl";
/// The server chooses how long the password is hashed, on a thread that has other work.
const MOST_ITERATIONS: u32 = 1_000_000;

/// With the strongest mechanism among the stream's `features`.
pub async fn log_in(stream: &mut Stream, features: &Element, login: (&str, &str)) -> Result<()> {
    let mut mechanism = choose(features, login)?;
    let mut message = element("auth", SASL, &[("mechanism", mechanism.name())], []);
    let (mut data, mut is_proven) = (mechanism.initial(), false);
    loop {
        message.append_text_node(STANDARD.encode(&data));
        stream.send(&message).await?;
        let answer = stream.next().await?;
        ensure!(answer.has_ns(SASL), "it does not answer the login");
        ensure!(answer.name() != "failure", "{}", condition(&answer));
        let theirs = STANDARD.decode(answer.text().trim().trim_start_matches('='))?;
        let mut check_proof = || {
            let outcome = mechanism.success(&theirs);
            outcome.map_err(|_| anyhow!("it has not proven that it knows the password"))
        };
        data = match answer.name() {
            "success" if is_proven => return Ok(()),
            "success" => return check_proof(),
            // The proof may also come as a last challenge (§6.3.10).
            "challenge" if theirs.starts_with(b"v=") => {
                is_proven = check_proof().map(|()| true)?;
                Vec::new()
            }
            "challenge" => {
                ensure!(iterations(&theirs) <= MOST_ITERATIONS, "it asks for too many iterations");
                mechanism.response(&theirs).map_err(|error| anyhow!("{error}"))?
            }
            _ => bail!("it does not answer the login"),
        };
        message = Element::bare("response", SASL);
    }
}

fn iterations(challenge: &[u8]) -> u32 {
    let counts = challenge.split(|&byte| byte == b',').filter_map(|it| it.strip_prefix(b"i="));
    let parse = |digits| str::from_utf8(digits).ok()?.parse().ok();
    counts.map(|digits| parse(digits).unwrap_or(u32::MAX)).max().unwrap_or(0)
}

fn choose(features: &Element, (user, password): (&str, &str)) -> Result<Box<dyn Mechanism + Send>> {
    fn make<M: Mechanism + Send + 'static>(
        user: &str,
        password: &str,
    ) -> Option<Box<dyn Mechanism + Send>> {
        // The default is the flag `y`, which a server that has channel binding must refuse (RFC 5802 §6).
        let credentials = Credentials::default().with_channel_binding(ChannelBinding::None);
        let credentials = credentials.with_username(user).with_password(password);
        Some(Box::new(M::from_credentials(credentials).ok()?))
    }
    // The library leaves these two to its caller (RFC 5802 §5.1).
    let escaped = user.replace('=', "=3D").replace(',', "=2C");
    let prepared = stringprep::saslprep(password).unwrap_or(password.into());
    let ours = [
        make::<Scram<Sha256>>(&escaped, &prepared),
        make::<Scram<Sha1>>(&escaped, &prepared),
        make::<Plain>(user, password),
        Some(Box::new(Anonymous::new())),
    ];
    let offered = features.get_child("mechanisms", SASL).into_iter().flat_map(Element::children);
    let offered: Vec<_> = offered.map(Element::text).collect();
    let is_offered = |name: &str| offered.iter().any(|text| text.trim() == name);
    ours.into_iter()
        .flatten()
        .find(|mechanism| is_offered(mechanism.name()))
        .context("it offers neither SCRAM nor PLAIN")
}
