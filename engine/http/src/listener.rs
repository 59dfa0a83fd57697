//! An HTTP listener, with or without TLS.
//!
//! It holds only so many connections, in all and for each address, and drops those that dawdle. That
//! keeps slow or idle clients from using up the descriptors that SIP needs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use capcast_model::Live;
use capcast_model::quota::Quotas;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use ipnet::IpNet;
use rustls::ServerConfig;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::stream::{Permit, Stream, Transport};

const HANDSHAKE: Duration = Duration::from_secs(10);
/// Of a request's line and headers together.
const HEAD_BYTES: usize = 64 << 10;

/// Whom a listener lets in.
pub struct Admission {
    pub most_connections: usize,
    pub quotas: Arc<Quotas>,
    /// Exempt from the limits for each address.
    pub trusted_proxies: Vec<IpNet>,
}

pub struct Listener {
    admission: Admission,
    socket: TcpListener,
    /// For its certificate, if this listener has TLS.
    secured_by: Option<Live<Option<Arc<ServerConfig>>>>,
    room: Arc<Semaphore>,
}

impl Listener {
    pub fn new(
        socket: TcpListener,
        secured_by: Option<Live<Option<Arc<ServerConfig>>>>,
        admission: Admission,
    ) -> Self {
        Self {
            socket,
            secured_by,
            room: Semaphore::new(admission.most_connections).into(),
            admission,
        }
    }

    pub async fn serve(mut self, routes: Router) {
        loop {
            // This waits a while after an error, as when descriptors run out.
            let (stream, peer) = axum::serve::Listener::accept(&mut self.socket).await;
            self.begin(stream, peer, routes.clone());
        }
    }

    /// Past a limit, the connection is closed at once.
    fn begin(&self, stream: tokio::net::TcpStream, peer: SocketAddr, routes: Router) {
        let Ok(permit) = Arc::clone(&self.room).try_acquire_owned() else { return };
        // A listener on IPv6 gives IPv4 clients as ::ffff:a.b.c.d, which are all in one /64.
        let (given, peer) = (peer.ip(), SocketAddr::new(peer.ip().to_canonical(), peer.port()));
        let has_peer = |network: &IpNet| network.contains(&peer.ip()) || network.contains(&given);
        let is_trusted = self.admission.trusted_proxies.iter().any(has_peer);
        if !is_trusted && !self.admission.quotas.web_connections.acquire(peer.ip()) {
            return;
        }
        let quotas = Some(Arc::clone(&self.admission.quotas)).filter(|_| !is_trusted);
        let permit = Permit { _permit: permit, quotas, address: peer.ip() };
        let tls =
            self.secured_by.as_ref().map(|tls| Option::clone(&tls.load()).map(TlsAcceptor::from));
        let is_protected = tls.is_some() || is_trusted || peer.ip().is_loopback();
        tokio::spawn(async move {
            let inner: Box<dyn Transport> = match tls {
                Some(acceptor) => {
                    Box::new(timeout(HANDSHAKE, acceptor?.accept(stream)).await.ok()?.ok()?)
                }
                None => Box::new(stream),
            };
            let caller = Caller { address: peer, is_trusted, is_protected };
            serve(Stream::new(inner, permit), caller, routes).await;
            Some(())
        });
    }
}

async fn serve(stream: Stream, caller: Caller, routes: Router) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(ConnectInfo(caller));
        routes.call(request)
    });
    // By default, a client that has finished sending would cancel its request half-way.
    let mut builder = http1::Builder::new();
    builder.half_close(true).max_buf_size(HEAD_BYTES);
    // A client that breaks off or sends nonsense is nothing that the operator could mend.
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub address: SocketAddr,
    pub is_trusted: bool,
    /// Over TLS, from loopback or from a trusted proxy.
    pub is_protected: bool,
}
