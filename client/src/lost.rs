//! Asks LoST servers (RFC 5222) over HTTP which provider serves a place. A server is given as a
//! URL, or as a name whose URLs are found in the DNS and tried in turn. Redirects to other servers
//! are followed, but never in a circle, and never from HTTPS to plain HTTP.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use capcast_protocol::limits;
use capcast_protocol::lost::{
    Answer, Exceptions, MEDIA_TYPE, Query, Request, Response, ServerName, Wishes,
};
use capcast_protocol::mime::MediaType;
use capcast_protocol::text::printable;
use capcast_trust::Trust;
use ureq::http::{Uri, header};

use crate::{Dns, http};

#[derive(Clone, Debug, PartialEq)]
pub enum LostServer {
    Url(Uri),
    Name(ServerName),
}

#[derive(Debug, thiserror::Error)]
pub enum LostError {
    #[error("{0} has no U-NAPTR record for LoST")]
    NoRecord(ServerName),
    #[error("{0} did not answer in time")]
    Timeout(String),
    #[error("cannot reach {0}: {1}")]
    Unreachable(String, ureq::Error),
    #[error("{0} answered with the HTTP status {1}")]
    Status(String, u16),
    #[error("the answer of {0} cannot be read: {1}")]
    Unreadable(String, String),
    #[error("{0}")]
    Refused(Exceptions),
    #[error("the redirects go round in a circle, or on and on, at {0}")]
    Loop(ServerName),
}

impl LostError {
    /// Whether the server failed, and would have for any question.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::NoRecord(_) | Self::Timeout(_) | Self::Unreachable(..) | Self::Status(_, 500..)
        )
    }
}

#[derive(Clone)]
pub struct LostClient {
    agent: ureq::Agent,
    dns: Dns,
    /// For each request, and for all of them.
    timeout: Duration,
    deadline: Option<Instant>,
}

impl LostClient {
    pub fn new(trust: &Trust, dns: Dns, timeout: Duration) -> Self {
        Self { agent: http::agent(trust, timeout), dns, timeout, deadline: None }
    }

    /// The same client, but it gives up at this time, however many redirects and URLs are left.
    pub fn until(&self, deadline: Instant) -> Self {
        Self { deadline: Some(deadline), ..self.clone() }
    }

    /// Follows redirects, but never from HTTPS to plain HTTP.
    pub fn find_service(
        &self,
        first: &LostServer,
        mut query: Query,
        wishes: Wishes,
    ) -> Result<Answer, LostError> {
        let (mut server, mut needs_tls) = (first.clone(), false);
        loop {
            let request = Request::FindService(query.clone(), wishes);
            match self.ask_any(&server, &request, &mut needs_tls)? {
                Response::Answer(answer) => return Ok(answer),
                Response::Errors(errors) => return Err(LostError::Refused(errors)),
                Response::Redirect { target, source } => {
                    query.path.push(source);
                    if query.path.contains(&target) || query.path.len() >= limits::LOST_HOPS {
                        return Err(LostError::Loop(target));
                    }
                    server = LostServer::Name(target);
                }
            }
        }
    }

    pub fn ask(&self, server: &LostServer, request: &Request) -> Result<Response, LostError> {
        self.ask_any(server, request, &mut false)
    }

    /// Tries a name's URLs in turn. `needs_tls` is set once one with HTTPS has been tried.
    fn ask_any(
        &self,
        server: &LostServer,
        request: &Request,
        needs_tls: &mut bool,
    ) -> Result<Response, LostError> {
        let mut ask = |url: &str| {
            let is_secure = url.starts_with("https:");
            *needs_tls |= is_secure;
            (is_secure || !*needs_tls).then(|| self.post(url, request))
        };
        match server {
            LostServer::Url(url) => ask(&url.to_string()).expect("only names are redirected to"),
            LostServer::Name(name) => {
                let mut outcome = Err(LostError::NoRecord(name.clone()));
                let urls = self.dns.lost_urls_by(name, Instant::now() + self.time_left());
                for url in
                    urls.map_err(|_| LostError::Timeout(format!("the name server of {name}")))?
                {
                    outcome = outcome.or_else(|earlier| ask(&url).unwrap_or(Err(earlier)));
                }
                outcome
            }
        }
    }

    /// For one step.
    fn time_left(&self) -> Duration {
        let left = self.deadline.map(|at| at.saturating_duration_since(Instant::now()));
        left.map_or(self.timeout, |left| left.min(self.timeout))
    }

    fn post(&self, url: &str, request: &Request) -> Result<Response, LostError> {
        let name = || printable(url).collect();
        let failure = |error| match error {
            ureq::Error::Timeout(_) => LostError::Timeout(name()),
            error => LostError::Unreachable(name(), error),
        };
        let left = self.time_left();
        if left.is_zero() {
            return Err(LostError::Timeout(name()));
        }
        let post = self.agent.post(url).config().timeout_global(Some(left)).build();
        let post = post.content_type(MEDIA_TYPE).header(header::CACHE_CONTROL, "no-cache");
        let mut response = post.send(request.to_string()).map_err(failure)?;
        if !response.status().is_success() {
            return Err(LostError::Status(name(), response.status().as_u16()));
        }
        let body = response
            .body_mut()
            .with_config()
            .limit(limits::LOST_RESPONSE_BYTES as u64)
            .read_to_vec();
        let media_type =
            response.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let charset = media_type.and_then(|value| MediaType::parse(value).param("charset"));
        Response::read(&body.map_err(failure)?, charset.as_deref())
            .map_err(|cause| LostError::Unreadable(name(), cause))
    }
}

impl FromStr for LostServer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.contains([':', '/']) {
            return text.parse().map(Self::Name);
        }
        let url = text
            .parse::<Uri>()
            .ok()
            .filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        url.map(Self::Url)
            .ok_or_else(|| "give a URL like https://alerts.example/lost, or a DNS name".into())
    }
}

impl fmt::Display for LostServer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(formatter),
            Self::Name(name) => name.fmt(formatter),
        }
    }
}
