//! Fetches what someone else's document points to, such as a feed's entry or a sensor's alert.
//!
//! Whoever wrote the document chose the URL. So only the configured hosts are allowed, every
//! redirect is checked again, and the size is limited after unpacking too.

use std::io::Read;

use capcast_model::limits;
use capcast_model::patterns::Patterns;
use capcast_protocol::gzip;
use capcast_protocol::mime::MediaType;
use capcast_protocol::text::excerpt;
use ureq::http::{StatusCode, header};
use url::{Host, Position, Url};

pub struct Fetcher {
    pub agent: ureq::Agent,
    /// Each with its port, unless that is the scheme's own.
    pub hosts: Patterns,
    /// Whether plain HTTP may be used outside loopback.
    pub allows_unprotected: bool,
}

#[derive(Default)]
pub struct Page {
    /// Empty if it has not changed.
    pub bytes: Vec<u8>,
    pub charset: Option<String>,
    /// Where it was found in the end.
    pub url: Option<Url>,
    pub is_unchanged: bool,
    entity_tag: Option<String>,
    last_modified: Option<String>,
}

pub fn is_protected(url: &Url) -> bool {
    match (url.scheme(), url.host()) {
        ("https", _) => true,
        (_, Some(Host::Ipv4(address))) => address.is_loopback(),
        (_, Some(Host::Ipv6(address))) => address.is_loopback(),
        (_, host) => host == Some(Host::Domain("localhost")),
    }
}

impl Fetcher {
    /// With a `known` copy, the request is conditional. Every redirect is checked afresh.
    pub fn get(&self, url: &str, most_bytes: usize, known: Option<&Page>) -> Result<Page, String> {
        let mut url =
            Url::parse(url).map_err(|error| format!("{} is no URL: {error}", excerpt(url)))?;
        for _ in 0..=limits::REDIRECTS {
            self.check(&url)?;
            let mut request = self.agent.get(url.as_str()).header(header::ACCEPT_ENCODING, "gzip");
            let conditions = known.map(|page| {
                [
                    (header::IF_NONE_MATCH, &page.entity_tag),
                    (header::IF_MODIFIED_SINCE, &page.last_modified),
                ]
            });
            for (name, value) in conditions
                .into_iter()
                .flatten()
                .filter_map(|(name, value)| Some((name, value.as_ref()?)))
            {
                request = request.header(name, value);
            }
            let (head, body) = request.call().map_err(|error| error.to_string())?.into_parts();
            let value = |name| {
                head.headers.get(name).and_then(|value| value.to_str().ok()).map(str::to_owned)
            };
            match (head.status, value(header::LOCATION)) {
                (StatusCode::NOT_MODIFIED, _) if known.is_some() => {
                    return Ok(Page { is_unchanged: true, ..Page::default() });
                }
                (status, Some(next)) if status.is_redirection() => {
                    url = url.join(&next).map_err(|error| error.to_string())?
                }
                (StatusCode::OK, _) => {
                    let charset = value(header::CONTENT_TYPE)
                        .and_then(|kind| Some(MediaType::parse(&kind).param("charset")?.into()));
                    let (entity_tag, last_modified) =
                        (value(header::ETAG), value(header::LAST_MODIFIED));
                    let bytes = read(body.into_reader(), most_bytes)?;
                    return Ok(Page {
                        bytes,
                        charset,
                        url: Some(url),
                        is_unchanged: false,
                        entity_tag,
                        last_modified,
                    });
                }
                (status, _) => return Err(format!("the server answered {status}")),
            }
        }
        Err("the redirects go on and on".into())
    }

    fn check(&self, url: &Url) -> Result<(), String> {
        let host = &url[Position::BeforeHost..Position::AfterPort];
        match url.scheme() {
            "http" | "https" if !self.hosts.cover(host) => {
                Err(format!("the host {} is not among those allowed", excerpt(host)))
            }
            "http" | "https" if self.allows_unprotected || is_protected(url) => Ok(()),
            _ => Err(format!("{} is not HTTPS", excerpt(url.as_str()))),
        }
    }
}

fn read(body: impl Read, most_bytes: usize) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    body.take(most_bytes as u64 + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    match bytes.len() > most_bytes {
        true => Err(format!("it exceeds {most_bytes} bytes")),
        false if gzip::is_compressed(&bytes) => {
            gzip::decompress(&bytes, most_bytes).map_err(|error| error.to_string())
        }
        false => Ok(bytes),
    }
}
