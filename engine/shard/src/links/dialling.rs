//! The connections that a shard makes itself.
//!
//! A trusted proxy whose link has gone is dialled until it is back, since its subscribers cannot be
//! reached otherwise. A UDP subscriber is dialled for a NOTIFY that is too large for a datagram.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use capcast_model::flow::{Ends, Link, Redial};
use capcast_model::time::{SECOND, Time};
use capcast_protocol::sip::Transport;

use super::{LinkEvent, Links, current};
use crate::codec::Codec;
use crate::connection::{Connection, Origin, Phase};
use crate::ring::{Handle, Ring};
use crate::sockets;
use crate::tls_session::TlsSession;

const FALLBACK_DIAL_TIMEOUT: u64 = SECOND;
const PROXY_DIAL_TIMEOUT: u64 = 3 * SECOND;
/// A proxy is dialled again at once, and after a failure in this time, doubling up to the longest.
const FIRST_REDIAL_PAUSE: u64 = 100;
const LONGEST_REDIAL_PAUSE: u64 = 2 * SECOND;
/// A connection that ends sooner than this counts as a failed dial.
const SETTLED: u64 = SECOND;

impl Links {
    /// The link of a trusted proxy from an earlier run. It is down until it has been dialled.
    pub fn redial(
        &mut self,
        now: Time,
        path: (Ends, Transport),
        redial: Redial,
    ) -> Option<Arc<Link>> {
        let index = self.insert(now, path, Origin::Accepted, Phase::Waiting(now))?;
        let link = &self.connections[index as usize].link;
        link.redial.get_or_init(|| redial);
        Some(Arc::clone(link))
    }

    pub fn dial_fallback(&mut self, now: Time, ends: Ends) {
        if self
            .insert(now, (ends, Transport::Tcp), Origin::TcpFallback, Phase::Waiting(now))
            .is_none()
        {
            self.events.push_back(LinkEvent::Dialled(ends.peer, None));
        }
    }

    pub(super) fn dial(&mut self, now: Time, index: u32, ring: &mut Ring) {
        let connection = &mut self.connections[index as usize];
        let Link { ends, redial, is_dialled, .. } = &*connection.link;
        is_dialled.store(true, Relaxed);
        let (peer, timeout) = match (connection.origin, redial.get()) {
            (Origin::Accepted, Some(proxy)) => (proxy.address, PROXY_DIAL_TIMEOUT),
            _ => (ends.peer, FALLBACK_DIAL_TIMEOUT),
        };
        connection.phase = Phase::Dialling(now + timeout);
        // What came back to an anycast address could reach any node.
        let is_anycast = self.shared.cluster.is_some() && !ends.local.ip().is_loopback();
        let Ok(socket) = sockets::outbound(ends.local.ip(), is_anycast) else {
            return self.close(now, index);
        };
        let handle = connection.handle.insert(Rc::new(Handle { socket, token: index }));
        ring.connect(Rc::clone(handle), peer);
    }

    pub fn connected(&mut self, now: Time, handle: &Rc<Handle>, result: io::Result<()>) {
        let Some(connection) = current(&mut self.connections, handle) else { return };
        if result.is_err() {
            return self.close(now, handle.token);
        }
        (connection.phase, connection.opened_at, connection.heard_at) = (Phase::Open, now, now);
        let link = &connection.link;
        match (connection.origin, link.redial.get()) {
            (Origin::TcpFallback, _) => {
                self.events.push_back(LinkEvent::Dialled(link.ends.peer, Some(Arc::clone(link))))
            }
            (Origin::Accepted, Some(proxy)) if link.transport.is_secure() => {
                let tls = self.shared.tls.load();
                let session = Option::as_ref(&tls)
                    .and_then(|tls| TlsSession::dialling(&tls.dial, &proxy.host).ok());
                let Some(session) = session else { return self.close(now, handle.token) };
                connection.codec = Some(Codec::dialling(session));
                connection.unfinished_since = Some(now);
            }
            (Origin::Accepted, _) => self.events.push_back(back_up(link)),
        }
        self.list(handle.token);
    }

    /// For a link whose socket has ended, or could not be connected.
    pub(super) fn wait_to_redial(&mut self, now: Time, index: u32, was_open: bool) {
        let connection = &mut self.connections[index as usize];
        if was_open {
            tracing::warn!(proxy = %connection.link.ends.peer.ip(), "a proxy's link dropped; dialling it again");
        }
        let failed_dials = if was_open && now - connection.opened_at >= SETTLED {
            0
        } else {
            connection.failed_dials + 1
        };
        let pause = ((FIRST_REDIAL_PAUSE << failed_dials.min(8)) - FIRST_REDIAL_PAUSE)
            .min(LONGEST_REDIAL_PAUSE);
        let waiting = Connection::new(
            now,
            Arc::clone(&connection.link),
            Origin::Accepted,
            Phase::Waiting(now + pause),
        );
        let answers_pings = connection.liveness.answers_pings;
        *connection = Connection { failed_dials, ..waiting };
        connection.liveness.answers_pings = answers_pings;
        self.sweep_at = self.sweep_at.min(Some(now + pause));
    }
}

pub(super) fn back_up(link: &Link) -> LinkEvent {
    tracing::info!(proxy = %link.ends.peer.ip(), "a proxy's link is back");
    LinkEvent::Up(link.id)
}
