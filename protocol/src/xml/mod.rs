//! The XML handling that this crate's XML formats share. [`decode`] turns bytes into text, and
//! [`parse`] builds a tree from it, refusing DTDs and documents past the limits. Documents are
//! written with plain formatting, and [`Escaped`] makes their values safe for that.

mod encoding;
mod precheck;

use std::fmt;

pub use encoding::{Decoded, decode};
use roxmltree::{Document, Node, ParsingOptions};

use crate::limits;

pub const SIGNATURE_NAMESPACE: &str = "http://www.w3.org/2000/09/xmldsig#";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum XmlError {
    #[error("the XML is not well-formed: {0}")]
    Malformed(String),
    #[error("XML with a DTD is not accepted")]
    Dtd,
    #[error("the XML is nested more than {} deep", limits::XML_DEPTH)]
    TooDeep,
    #[error("the XML has more than {} nodes", limits::XML_NODES)]
    TooManyNodes,
    #[error("an XML element has more than {} attributes and namespaces", limits::XML_ATTRIBUTES)]
    TooManyAttributes,
    #[error("the character encoding {0} is not supported")]
    UnknownEncoding(String),
    #[error("the text is not valid {0}")]
    Undecodable(&'static str),
}

/// Parses text that [`decode`] gave.
pub fn parse(text: &str) -> Result<Document<'_>, XmlError> {
    precheck::check(text.as_bytes())?;
    let options = ParsingOptions { nodes_limit: limits::XML_NODES, ..ParsingOptions::default() };
    Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => XmlError::Dtd,
        roxmltree::Error::NodesLimitReached => XmlError::TooManyNodes,
        error => XmlError::Malformed(error.to_string().chars().take(200).collect()),
    })
}

pub(crate) fn elements<'a, 'i>(node: Node<'a, 'i>) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(Node::is_element)
}

pub(crate) fn name<'i>(node: Node<'_, 'i>) -> &'i str {
    node.tag_name().name()
}

/// The element's namespace, or "" for none.
pub(crate) fn namespace<'a>(node: Node<'a, '_>) -> &'a str {
    node.tag_name().namespace().unwrap_or_default()
}

/// All the text in an element, trimmed. A comment in the middle does not cut it short.
pub(crate) fn text(node: Node) -> String {
    let pieces = node.descendants().filter(Node::is_text).filter_map(|piece| piece.text());
    pieces.collect::<String>().trim().to_owned()
}

/// Displays text so that it stays text in an element or attribute.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '<' => formatter.write_str("&lt;"),
            '>' => formatter.write_str("&gt;"),
            '&' => formatter.write_str("&amp;"),
            '"' => formatter.write_str("&quot;"),
            '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'.. => {
                fmt::Write::write_char(formatter, c)
            }
            // XML has no way to write these.
            _ => formatter.write_str(" "),
        })
    }
}
