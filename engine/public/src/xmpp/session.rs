//! A client's session with an XMPP server (RFC 6120).
//!
//! It logs in, and then asks one thing at a time. A refusal leaves the session open, and silence or
//! a broken stream ends it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jid::BareJid;
use minidom::Element;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::stream::{CLIENT, Connection, Stream, condition};
use super::{Xmpp, element, login};

const TIMEOUT: Duration = Duration::from_secs(10);
const TLS: &str = "urn:ietf:params:xml:ns:xmpp-tls";
const BIND: &str = "urn:ietf:params:xml:ns:xmpp-bind";
const STANZAS: &str = "urn:ietf:params:xml:ns:xmpp-stanzas";
const LIMITS: &str = "urn:xmpp:stream-limits:0";
const PING: &str = "urn:xmpp:ping";
/// A server may read as little as 1 kB a second from a client.
const TIME_PER_BYTE: Duration = Duration::from_millis(1);

pub struct Session {
    stream: Stream,
    requests: u64,
    /// If the server states it (XEP-0478).
    pub most_stanza_bytes: Option<usize>,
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
        let user = settings.account.node().context("the account has no user part")?.as_str();
        login::log_in(&mut stream, &features, (user, &settings.password))
            .await
            .context("cannot log in")?;
        let (stream, features) = Stream::open(stream.into_connection(), domain).await?;
        let limit =
            features.get_child("limits", LIMITS).and_then(|it| it.get_child("max-bytes", LIMITS));
        let most_stanza_bytes = limit.and_then(|limit| limit.text().trim().parse().ok());
        let mut session = Self { stream, requests: 0, most_stanza_bytes };
        session
            .ask("set", None, Element::bare("bind", BIND))
            .await?
            .context("cannot bind a resource")?;
        Ok(session)
    }

    /// Has the server read so many bytes that mean nothing. Any answer will do.
    pub async fn ping(&mut self, bytes: usize) -> Result<()> {
        let ping = Element::builder("ping", PING).append(" ".repeat(bytes)).build();
        self.ask("get", None, ping).await.map(drop)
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
        let mut bytes = Vec::new();
        element("iq", CLIENT, &attributes, [question]).write_to(&mut bytes)?;
        let exchange = async {
            self.stream.write(&bytes).await?;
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
                    Some("get" | "set") if stanza.name() == "iq" => {
                        self.stream.send(&answer_to(&stanza)).await?
                    }
                    _ => {}
                }
            }
        };
        let patience = TIMEOUT + TIME_PER_BYTE * bytes.len().min(30_000) as u32;
        timeout(patience, exchange).await.context("it did not answer in time")?
    }
}

/// Every request must get one (§8.2.3), and a server may drop a client that ignores its pings.
fn answer_to(request: &Element) -> Element {
    let is_ping = request.has_child("ping", PING);
    let echoed = [("id", request.attr("id")), ("to", request.attr("from"))];
    let mut attributes = vec![("type", if is_ping { "result" } else { "error" })];
    attributes.extend(echoed.into_iter().filter_map(|(name, value)| Some((name, value?))));
    let condition = Element::bare("service-unavailable", STANZAS);
    let error = element("error", CLIENT, &[("type", "cancel")], [condition]);
    element("iq", CLIENT, &attributes, Some(error).filter(|_| !is_ping))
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
