//! TLS for the HTTP client, with the same checks of a server as for SIP.
//!
//! ureq's own takes every configured certificate for an authority's. It would refuse a server whose
//! own certificate is configured.

use std::fmt;
use std::io::{Read, Write};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::Error;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};

#[derive(Debug)]
pub(crate) struct Https(pub Arc<ClientConfig>);

struct Secured(StreamOwned<ClientConnection, TransportAdapter>, LazyBuffers);

impl<Plain: Transport> Connector<Plain> for Https {
    type Out = Box<dyn Transport>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        plain: Option<Plain>,
    ) -> Result<Option<Self::Out>, Error> {
        let plain = match plain {
            Some(plain) if details.needs_tls() => plain.boxed(),
            other => return Ok(other.map(Transport::boxed)),
        };
        let session = capcast_trust::tls::connect(&self.0, details.uri.host().unwrap_or_default())?;
        let below = TransportAdapter::new(plain, Arc::clone(&details.current_time));
        let mut stream = StreamOwned::new(session, below);
        stream.sock.set_timeout(details.timeout);
        stream.conn.complete_io(&mut stream.sock)?;
        let sizes = (details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Secured(stream, LazyBuffers::new(sizes.0, sizes.1)).boxed()))
    }
}

impl Transport for Secured {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.1
    }

    fn transmit_output(&mut self, bytes: usize, timeout: NextTimeout) -> Result<(), Error> {
        let Self(stream, buffers) = self;
        stream.sock.set_timeout(timeout);
        Ok(stream.write_all(&buffers.output()[..bytes]).and_then(|()| stream.flush())?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        let Self(stream, buffers) = self;
        stream.sock.set_timeout(timeout);
        let bytes = stream.read(buffers.input_append_buf())?;
        buffers.input_appended(bytes);
        Ok(bytes > 0)
    }

    fn is_open(&mut self) -> bool {
        self.0.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

impl fmt::Debug for Secured {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secured")
    }
}
