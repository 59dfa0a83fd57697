//! The start of a TLS connection that we accept, which settles whether to ask for a certificate.
//!
//! A browser that is asked gives up on its WebSocket, or has its user choose one. It is told from
//! other clients by offering HTTP in its hello (ALPN).

use std::io;
use std::sync::Arc;

use capcast_trust::tls::CrowdServer;
use rustls::server::Acceptor;

use crate::Tls;
use crate::tls_session::TlsSession;

pub struct Greeting {
    acceptor: Acceptor,
    /// The session reads these again, since rustls makes no unbuffered one from an `Acceptor`.
    heard: Vec<u8>,
    plain: Arc<CrowdServer>,
    asking: Option<Arc<CrowdServer>>,
}

impl Greeting {
    pub fn new(tls: &Tls) -> Self {
        let (plain, asking) = (Arc::clone(&tls.accept), tls.accept_asking.clone());
        Self { acceptor: Acceptor::default(), heard: Vec::new(), plain, asking }
    }

    /// Once the hello is whole, gives a session that has put it aside. After a fault, `output` has
    /// the alert for it.
    pub fn read(
        &mut self,
        mut bytes: &[u8],
        output: &mut Vec<u8>,
    ) -> io::Result<Option<TlsSession>> {
        self.heard.extend_from_slice(bytes);
        while !bytes.is_empty() {
            self.acceptor.read_tls(&mut bytes)?;
            let accepted = self.acceptor.accept().map_err(|(error, mut alert)| {
                alert.write_all(output).expect("writing to memory cannot fail");
                io::Error::other(error)
            });
            let Some(accepted) = accepted? else { continue };
            let hello = accepted.client_hello();
            let mut protocols = hello.alpn().into_iter().flatten();
            let is_browser = protocols.any(|name| name == b"http/1.1" || name == b"h2");
            let server = self.asking.as_ref().filter(|_| !is_browser).unwrap_or(&self.plain);
            let mut session = TlsSession::accepting(server.config_for(&hello))?;
            return session.put_aside(&self.heard).map(|()| Some(session));
        }
        Ok(None)
    }
}
