//! A client's session with an XMPP server (RFC 6120).
//!
//! It logs in, and then asks one thing at a time. A refusal leaves the session open, and silence or
//! a broken stream ends it.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use tokio::io::BufStream;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_xmpp::connect::AsyncReadAndWrite;
use tokio_xmpp::jid::BareJid;
use tokio_xmpp::minidom::Element;
use tokio_xmpp::parsers::ns;
use tokio_xmpp::xmlstream::{ReadError, StreamHeader, Timeouts, XmlStream, initiate_stream};

use super::{Xmpp, element};

const TIMEOUT: Duration = Duration::from_secs(10);

type Transport = Box<dyn AsyncReadAndWrite>;

pub struct Session {
    stream: XmlStream<Transport, Element>,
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
        let header = || StreamHeader {
            to: Some(settings.account.domain().as_str().into()),
            from: None,
            id: None,
        };
        let socket = TcpStream::connect(&settings.server)
            .await
            .with_context(|| format!("cannot reach {}", settings.server))?;
        socket.set_nodelay(true)?;
        let mut transport: Transport = Box::new(BufStream::new(socket));
        if let Some(tls) = &settings.tls {
            let opened =
                initiate_stream(transport, ns::JABBER_CLIENT, header(), Timeouts::default())
                    .await?;
            let (features, mut stream) = opened.recv_features::<Element>().await?;
            ensure!(features.can_starttls(), "it does not offer TLS");
            stream.send(&Element::bare("starttls", ns::TLS)).await?;
            ensure!(next(&mut stream).await?.is("proceed", ns::TLS), "it does not start TLS");
            let name = settings.account.domain().to_string().try_into()?;
            transport = Box::new(BufStream::new(
                TlsConnector::from(tls.clone()).connect(name, stream.into_inner()).await?,
            ));
        }
        let (features, stream) =
            initiate_stream(transport, ns::JABBER_CLIENT, header(), Timeouts::default())
                .await?
                .recv_features()
                .await?;
        let user = settings.account.node().context("the account has no user part")?.as_str();
        let credentials = sasl::common::Credentials::default()
            .with_username(user)
            .with_password(&*settings.password);
        let logged_in = tokio_xmpp::client_login(stream, features.sasl_mechanisms, credentials)
            .await
            .context("cannot log in")?;
        let (_, stream) = logged_in.send_header(header()).await?.recv_features().await?;
        let mut session = Self { stream, requests: 0 };
        session
            .ask("set", None, Element::bare("bind", ns::BIND))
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
            self.stream.send(&element("iq", ns::JABBER_CLIENT, &attributes, [question])).await?;
            loop {
                let stanza = next(&mut self.stream).await?;
                let is_answer = stanza.name() == "iq"
                    && stanza.attr("id") == Some(&id)
                    && (to.is_none() || stanza.attr("from") == to);
                match stanza.attr("type") {
                    Some("result") if is_answer => return Ok(Ok(stanza)),
                    Some("error") if is_answer => {
                        return Ok(Err(stanza
                            .children()
                            .find(|child| child.name() == "error")
                            .map_or(Refused("error".into()), condition)));
                    }
                    _ if stanza.is("error", ns::STREAM) => {
                        bail!("it ended the session: {}", condition(&stanza))
                    }
                    _ => {}
                }
            }
        };
        timeout(TIMEOUT, exchange).await.context("it did not answer in time")?
    }
}

fn condition(error: &Element) -> Refused {
    Refused(error.children().next().map_or("error", Element::name).into())
}

async fn next(stream: &mut XmlStream<Transport, Element>) -> Result<Element> {
    loop {
        match stream.next().await.context("it closed the connection")? {
            Err(ReadError::SoftTimeout) => {}
            read => return Ok(read?),
        }
    }
}
