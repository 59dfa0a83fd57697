//! Finds the alerts in an agency's Atom or RSS feed. An entry may embed its alert or link to it,
//! and among several links the one most likely to lead to CAP is chosen. If the feed as a whole is
//! not well-formed, its entries are read one at a time, so that a broken one hides no other.

use jiff::Timestamp;
use roxmltree::Node;

use crate::mime::MediaType;
use crate::text::excerpt;
use crate::xml::{self, XmlError};
use crate::{cap, limits};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub id: String,
    pub updated: Option<Timestamp>,
    pub alert: Source,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Embedded(Vec<u8>),
    /// Perhaps relative to the feed.
    Link(String),
}

#[derive(Debug, Default)]
pub struct Feed {
    /// The newest first.
    pub entries: Vec<Entry>,
    /// Entries that are malformed, lead nowhere or are past the limit.
    pub unusable: usize,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum FeedError {
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error("the root element {0} is neither an Atom nor an RSS feed")]
    NotFeed(String),
}

impl Feed {
    pub fn read(bytes: &[u8], charset: Option<&str>) -> Result<Self, FeedError> {
        let (decoded, mut feed) = (xml::decode(bytes, charset)?, Self::default());
        match feed.add_all(decoded.text()) {
            Err(error @ FeedError::Xml(_)) => {
                feed.add_each_separately(decoded.text()).ok_or(error)?
            }
            outcome => outcome?,
        }
        feed.entries.sort_by_key(|entry| std::cmp::Reverse(entry.updated));
        feed.unusable += feed.entries.len().saturating_sub(limits::FEED_ENTRIES);
        feed.entries.truncate(limits::FEED_ENTRIES);
        Ok(feed)
    }

    fn add_all(&mut self, text: &str) -> Result<(), FeedError> {
        let tree = xml::parse(text)?;
        let root = tree.root_element();
        if !matches!(xml::name(root), "feed" | "rss" | "RDF") {
            return Err(FeedError::NotFeed(excerpt(xml::name(root))));
        }
        let holders = [root].into_iter().chain(named(root, "channel"));
        for node in holders.flat_map(|holder| named(holder, "entry").chain(named(holder, "item"))) {
            match entry(node) {
                Some(entry) => self.entries.push(entry),
                None => self.unusable += 1,
            }
        }
        Ok(())
    }

    /// Reads each entry by itself under the root's start tag, so that a malformed one hides no
    /// other.
    fn add_each_separately(&mut self, text: &str) -> Option<()> {
        let (root, item, start) = [("feed", "entry"), ("rss", "item")]
            .into_iter()
            .find_map(|(root, item)| Some((root, item, text.find(&format!("<{root}"))?)))?;
        let start_tag = text[start..].split_inclusive('>').next().filter(|tag| tag.len() < 4096)?;
        let (open, close) = (format!("<{item}"), format!("</{item}>"));
        for piece in text.split(&open).skip(1).take(limits::FEED_ENTRIES) {
            let content = piece.split_once(&close).map_or(piece, |(content, _)| content);
            let outcome = self.add_all(&format!("{start_tag}{open}{content}{close}</{root}>"));
            self.unusable += usize::from(outcome.is_err());
        }
        (!self.entries.is_empty()).then_some(())
    }
}

fn named<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    xml::elements(node).filter(move |&child| xml::name(child) == name)
}

fn entry(node: Node) -> Option<Entry> {
    let first = |names: &[&'static str]| {
        names.iter().find_map(|name| named(node, name).next()).map(xml::text)
    };
    let date = |text: String| {
        text.parse().ok().or_else(|| Some(jiff::fmt::rfc2822::parse(&text).ok()?.timestamp()))
    };
    let alert = match node.descendants().find(|&inner| cap::is_alert(inner)) {
        Some(alert) => Source::Embedded(cap::standalone(alert).ok()?),
        None => Source::Link(xml::elements(node).filter_map(link).min_by_key(|(rank, _)| *rank)?.1),
    };
    Some(Entry {
        id: first(&["id", "guid"]).unwrap_or_default(),
        updated: first(&["updated", "pubDate", "published", "date"]).and_then(date),
        alert,
    })
}

/// A URL that may lead to the alert. The likeliest has the lowest rank.
fn link(node: Node) -> Option<(u8, String)> {
    let media_type = node.attribute("type").map(MediaType::parse);
    let is_xml = |kind: MediaType| kind.essence.ends_with("xml") && !kind.essence.contains("html");
    let is_alternate = node.attribute("rel").is_none_or(|relation| relation == "alternate");
    let rank = match (xml::name(node), media_type) {
        ("link" | "enclosure" | "content", Some(kind)) if kind.is_cap() => 0,
        // GDACS's own element.
        ("cap", _) => 1,
        ("link" | "enclosure", Some(kind)) if is_xml(kind) => 2,
        ("link", None) if is_alternate => 3,
        _ => return None,
    };
    let given = ["href", "url", "src"].into_iter().find_map(|name| node.attribute(name));
    let url = given.map_or_else(|| xml::text(node), |url| url.trim().to_owned());
    (!url.is_empty()).then_some((rank, url))
}
