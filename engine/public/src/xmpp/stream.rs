//! An XML stream to an XMPP server (RFC 6120 §4): one endless element, whose children are the
//! stanzas.
//!
//! Starting TLS and logging in each end the stream, and a new one is opened on the same connection.
//! Whatever the server sends is limited in size and depth.

use anyhow::{Context, Result, ensure};
use capcast_model::limits;
use capcast_protocol::limits::XML_DEPTH;
use capcast_protocol::xml::Escaped;
use minidom::Element;
use minidom::tree_builder::TreeBuilder;
use rxml::AsyncRawReader;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

pub const CLIENT: &str = "jabber:client";
pub const STREAMS: &str = "http://etherx.jabber.org/streams";

pub trait Connection: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Connection for T {}

pub struct Stream {
    reader: AsyncRawReader<BufReader<Box<dyn Connection>>>,
    tree: TreeBuilder,
}

impl Stream {
    /// Also gives the features that the server offers on it.
    pub async fn open(connection: Box<dyn Connection>, domain: &str) -> Result<(Self, Element)> {
        let reader = AsyncRawReader::new(BufReader::new(connection));
        let mut stream = Self { reader, tree: TreeBuilder::new() };
        let header = format!(
            "<?xml version='1.0'?><stream:stream xmlns='{CLIENT}' xmlns:stream='{STREAMS}' \
             to='{}' version='1.0'>",
            Escaped(domain)
        );
        stream.write(header.as_bytes()).await?;
        let features = stream.next().await?;
        ensure!(features.is("features", STREAMS), "it does not answer as an XMPP server does");
        Ok((stream, features))
    }

    /// What has arrived and was not read is dropped, so that nothing from before TLS counts after it.
    pub fn into_connection(self) -> Box<dyn Connection> {
        self.reader.into_inner().0.into_inner()
    }

    pub async fn send(&mut self, stanza: &Element) -> Result<()> {
        let mut bytes = Vec::new();
        stanza.write_to(&mut bytes)?;
        self.write(&bytes).await
    }

    /// The next stanza. A stream error is given as an error.
    pub async fn next(&mut self) -> Result<Element> {
        let mut bytes = 0;
        loop {
            let event = self.reader.read().await?.context("it closed the connection")?;
            bytes += event.metrics().len();
            self.tree.process_event(event)?;
            ensure!(self.tree.root.is_none(), "it closed the stream");
            ensure!(
                bytes <= limits::XMPP_STANZA_BYTES && self.tree.depth() <= XML_DEPTH,
                "it sent a stanza that is too large or too deep"
            );
            if self.tree.depth() == 1
                && let Some(stanza) = self.tree.unshift_child()
            {
                ensure!(
                    !stanza.is("error", STREAMS),
                    "it ended the session: {}",
                    condition(&stanza)
                );
                return Ok(stanza);
            }
        }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let connection = self.reader.inner_mut();
        connection.write_all(bytes).await?;
        Ok(connection.flush().await?)
    }
}

/// The name of the condition in an error or a failure.
pub fn condition(error: &Element) -> &str {
    error.children().next().map_or("error", Element::name)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The stanzas that follow the features, and then why there are no more.
    fn read(stanzas: &str) -> Vec<String> {
        let input =
            format!("<s:stream xmlns='{CLIENT}' xmlns:s='{STREAMS}'><s:features/>{stanzas}");
        let connection = tokio::io::join(std::io::Cursor::new(input), tokio::io::sink());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(async {
            let (mut stream, _) = Stream::open(Box::new(connection), "a.example").await.unwrap();
            let mut names = Vec::new();
            loop {
                match stream.next().await {
                    Ok(stanza) => names.push(stanza.name().to_owned()),
                    Err(error) => return [names, vec![error.to_string()]].concat(),
                }
            }
        })
    }

    #[test]
    fn stanzas_come_whole_until_the_stream_ends_or_oversteps_a_limit() {
        assert_eq!(
            read(" <iq><a/></iq>\n<message/></s:stream>"),
            ["iq", "message", "it closed the stream"]
        );
        assert_eq!(read("<s:error><conflict/></s:error>"), ["it ended the session: conflict"]);
        assert_eq!(
            read(&"<a>".repeat(XML_DEPTH)),
            ["it sent a stanza that is too large or too deep"]
        );
        assert_eq!(read("<iq><a/>").len(), 1);
    }
}
