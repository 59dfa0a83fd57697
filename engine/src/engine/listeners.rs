//! Binding every address that the configuration names.
//!
//! This comes before anything else is started or read, so that a port which is taken ends the start
//! at once.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use capcast_http::Site;
use capcast_protocol::sip::Transport;
use capcast_shard::Sockets;

use crate::config::{LivePolicy, Settings, Web};

pub struct Listeners {
    /// As bound, with any port 0 chosen.
    pub sip: Vec<(Transport, SocketAddr)>,
    /// Each shard's sockets for those.
    pub shards: Vec<Sockets>,
    pub public: Option<Site>,
    pub admin: Option<Site>,
}

impl Listeners {
    pub fn bind(settings: &Settings, policy: &LivePolicy) -> Result<Self> {
        let mut shards: Vec<_> = (0..settings.shards).map(|_| Sockets::default()).collect();
        let bind = |&(transport, address)| {
            Ok((transport, capcast_shard::bind(transport, address, &mut shards)?))
        };
        let sip = settings.listen.iter().map(bind).collect::<Result<_>>()?;
        shards.iter().take(1).for_each(Sockets::report_buffers);
        settings.xdp_interface.iter().for_each(|name| capcast_shard::attach_xdp(name, &mut shards));
        let site = |name, web: Option<Web>| {
            let Some(web) = web else { return anyhow::Ok(None) };
            let tls = web.tls.then(|| Arc::clone(&policy.web_tls));
            Ok(Some(Site { name, socket: capcast_shard::bind_tcp(web.listen)?, tls }))
        };
        Ok(Self {
            sip,
            shards,
            public: site("public", settings.http)?,
            admin: site("admin", settings.admin)?,
        })
    }
}
