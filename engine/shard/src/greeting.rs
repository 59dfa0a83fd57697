//! The start of a TLS connection that we accept, which settles whether to ask for a certificate.
//!
//! A browser that is asked gives up on its WebSocket, or has its user choose one. It is told from
//! other clients by offering HTTP in its hello (ALPN).

use std::io;
use std::sync::Arc;

use capcast_trust::tls::CrowdServer;
use rustls::ServerConnection;
use rustls::server::Acceptor;

use crate::Tls;

pub struct Greeting {
    acceptor: Acceptor,
    plain: Arc<CrowdServer>,
    asking: Option<Arc<CrowdServer>>,
}

impl Greeting {
    pub fn new(tls: &Tls) -> Self {
        let (plain, asking) = (Arc::clone(&tls.accept), tls.accept_asking.clone());
        Self { acceptor: Acceptor::default(), plain, asking }
    }

    /// Takes from `bytes` until the hello is whole. After a fault, `output` has the alert for it.
    pub fn read(
        &mut self,
        bytes: &mut &[u8],
        output: &mut Vec<u8>,
    ) -> io::Result<Option<ServerConnection>> {
        while !bytes.is_empty() {
            self.acceptor.read_tls(bytes)?;
            let Some(accepted) = self.acceptor.accept().transpose() else { continue };
            let session = accepted.and_then(|accepted| {
                let mut protocols = accepted.client_hello().alpn().into_iter().flatten();
                let is_browser = protocols.any(|name| name == b"http/1.1" || name == b"h2");
                let server = self.asking.as_ref().filter(|_| !is_browser).unwrap_or(&self.plain);
                drop(protocols);
                let config = server.config_for(&accepted.client_hello());
                accepted.into_connection(config)
            });
            return session.map(Some).map_err(|(error, mut alert)| {
                alert.write_all(output).expect("writing to memory cannot fail");
                io::Error::other(error)
            });
        }
        Ok(None)
    }
}
