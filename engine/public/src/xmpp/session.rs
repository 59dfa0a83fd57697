//! A client's session with an XMPP server (RFC 6120).
//!
//! It logs in, and then asks one thing at a time. A refusal leaves the session open, and silence or
//! a broken stream ends it.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jid::BareJid;
use minidom::Element;
use sasl::client::Mechanism;
use sasl::client::mechanisms::{Anonymous, Plain, Scram};
use sasl::common::Credentials;
use sasl::common::scram::{Sha1, Sha256};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::stream::{CLIENT, Connection, Stream, condition};
use super::{Xmpp, element};

const TIMEOUT: Duration = Duration::from_secs(10);
const TLS: &str = "urn:ietf:params:xml:ns:xmpp-tls";
const SASL: &str = "urn:ietf:params:xml:ns:xmpp-sasl";
const BIND: &str = "urn:ietf:params:xml:ns:xmpp-bind";

pub struct Session {
    stream: Stream,
    requests: u64,
}

/// The condition in a server's error.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

impl Session {
    pub async fn open(settings: &Xmpp) -> Result<Self> {
        timeout(TIMEOUT, Self::log_in(settings)).await.context("it did not answer in time")?
    }

    async fn log_in(settings: &Xmpp) -> Result<Self> {
        let domain = settings.account.domain().as_str();
        let (mut stream, features) = Stream::open(connect(settings).await?, domain).await?;
        authenticate(&mut stream, mechanism(settings, &features)?)
            .await
            .context("cannot log in")?;
        let (stream, _) = Stream::open(stream.into_connection(), domain).await?;
        let mut session = Self { stream, requests: 0 };
        session
            .ask("set", None, Element::bare("bind", BIND))
            .await?
            .context("cannot bind a resource")?;
        Ok(session)
    }

    /// The outer error ends the session.
    pub async fn ask(
        &mut self,
        kind: &str,
        to: Option<&BareJid>,
        question: Element,
    ) -> Result<Result<Element, Refused>> {
        self.requests += 1;
        let (id, to) = (self.requests.to_string(), to.map(|to| to.as_str()));
        let attributes: Vec<_> =
            [("type", kind), ("id", &id)].into_iter().chain(to.map(|to| ("to", to))).collect();
        let exchange = async {
            self.stream.send(&element("iq", CLIENT, &attributes, [question])).await?;
            loop {
                let stanza = self.stream.next().await?;
                let is_answer = stanza.name() == "iq"
                    && stanza.attr("id") == Some(&id)
                    && (to.is_none() || stanza.attr("from") == to);
                match stanza.attr("type") {
                    Some("result") if is_answer => return Ok(Ok(stanza)),
                    Some("error") if is_answer => {
                        let error = stanza.children().find(|child| child.name() == "error");
                        return Ok(Err(Refused(error.map_or("error", condition).into())));
                    }
                    _ => {}
                }
            }
        };
        timeout(TIMEOUT, exchange).await.context("it did not answer in time")?
    }
}

/// With TLS started, unless the settings have none (RFC 6120 §5).
async fn connect(settings: &Xmpp) -> Result<Box<dyn Connection>> {
    let socket = TcpStream::connect(&settings.server)
        .await
        .with_context(|| format!("cannot reach {}", settings.server))?;
    socket.set_nodelay(true)?;
    let Some(tls) = &settings.tls else { return Ok(Box::new(socket)) };
    let domain = settings.account.domain().as_str();
    let (mut stream, features) = Stream::open(Box::new(socket), domain).await?;
    ensure!(features.has_child("starttls", TLS), "it does not offer TLS");
    stream.send(&Element::bare("starttls", TLS)).await?;
    ensure!(stream.next().await?.is("proceed", TLS), "it does not start TLS");
    let connector = TlsConnector::from(tls.clone());
    Ok(Box::new(connector.connect(domain.to_owned().try_into()?, stream.into_connection()).await?))
}

/// The strongest of those that the server offers.
fn mechanism(settings: &Xmpp, features: &Element) -> Result<Box<dyn Mechanism + Send>> {
    fn make<M: Mechanism + Send + 'static>(
        credentials: &Credentials,
    ) -> Option<Box<dyn Mechanism + Send>> {
        Some(Box::new(M::from_credentials(credentials.clone()).ok()?))
    }
    let user = settings.account.node().context("the account has no user part")?.as_str();
    let credentials = Credentials::default().with_username(user).with_password(&*settings.password);
    let ours = [
        make::<Scram<Sha256>>(&credentials),
        make::<Scram<Sha1>>(&credentials),
        make::<Plain>(&credentials),
        make::<Anonymous>(&Credentials::default()),
    ];
    let offered = features.get_child("mechanisms", SASL).into_iter().flat_map(Element::children);
    let offered: Vec<_> = offered.map(Element::text).collect();
    let is_offered = |name: &str| offered.iter().any(|text| text.trim() == name);
    ours.into_iter()
        .flatten()
        .find(|mechanism| is_offered(mechanism.name()))
        .context("cannot log in: it offers neither SCRAM nor PLAIN")
}

/// RFC 6120 §6.4.
async fn authenticate(stream: &mut Stream, mut mechanism: Box<dyn Mechanism + Send>) -> Result<()> {
    let mut message = element("auth", SASL, &[("mechanism", mechanism.name())], []);
    let mut data = mechanism.initial();
    loop {
        message.append_text_node(STANDARD.encode(data));
        stream.send(&message).await?;
        let answer = stream.next().await?;
        match answer.name() {
            _ if !answer.has_ns(SASL) => bail!("it does not answer the login"),
            "success" => return Ok(()),
            "challenge" => {
                let challenge = STANDARD.decode(answer.text().trim())?;
                data = mechanism.response(&challenge).map_err(|error| anyhow!("{error}"))?;
                message = Element::bare("response", SASL);
            }
            _ => bail!("{}", condition(&answer)),
        }
    }
}
