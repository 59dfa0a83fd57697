//! Turns received bytes into alerts, by undoing gzip, decoding the characters and opening any
//! envelope or batch. Each alert in an envelope succeeds or fails on its own. Its original bytes
//! are kept beside it, so that subscribers can be sent what the publisher wrote and signed.

use std::borrow::Cow;

use roxmltree::Node;

use super::element::is_cap_namespace;
use super::reader::Reader;
use super::{Alert, CapError, Dialect, Remarks, Status};
use crate::text::excerpt;
use crate::xml::{self, Decoded, Escaped};
use crate::{gzip, limits};

/// An alert, and the bytes to pass on for it.
#[derive(Clone, Debug)]
pub struct Document {
    pub alert: Alert,
    /// As received, less any compression or envelope.
    pub bytes: Vec<u8>,
    /// The `charset` that a receiver must be told, if `bytes` do not give it rightly themselves.
    pub charset: Option<&'static str>,
    pub remarks: Remarks,
}

/// Reads an alert, or each alert in an envelope or batch. `charset` is the MIME parameter.
///
/// The outer error concerns the bytes as a whole. Otherwise there is at least one item.
pub fn read(
    bytes: &[u8],
    charset: Option<&str>,
    dialect: &Dialect,
) -> Result<Vec<Result<Document, CapError>>, CapError> {
    if bytes.len() > limits::ALERT_BYTES {
        return Err(CapError::TooLarge);
    }
    let bytes = match gzip::is_compressed(bytes) {
        true => Cow::Owned(gzip::decompress(bytes, limits::ALERT_BYTES)?),
        false => Cow::Borrowed(bytes),
    };
    let decoded = xml::decode(&bytes, charset)?;
    let tree = xml::parse(decoded.text())?;
    let (root, remarks) = (tree.root_element(), encoding_remarks(&decoded));
    if !is_alert(root) {
        return read_envelope(root, dialect, remarks);
    }
    let charset = (!decoded.self_describing).then_some(decoded.encoding);
    let read = Reader::new(dialect, remarks).alert(root);
    Ok(vec![read.map(|(alert, remarks)| Document {
        alert,
        bytes: bytes.to_vec(),
        charset,
        remarks,
    })])
}

fn encoding_remarks(decoded: &Decoded) -> Remarks {
    let mut remarks = Remarks::default();
    decoded.repair.iter().for_each(|text| remarks.repair(text));
    if decoded.has_displaced_declaration() {
        remarks.repair("white space before the XML declaration was ignored");
    }
    remarks
}

pub(crate) fn is_alert(node: Node) -> bool {
    xml::name(node) == "alert" && is_cap_namespace(xml::namespace(node))
}

fn read_envelope(
    root: Node,
    dialect: &Dialect,
    mut remarks: Remarks,
) -> Result<Vec<Result<Document, CapError>>, CapError> {
    let named =
        |name| root.descendants().filter(move |&node| xml::name(node).eq_ignore_ascii_case(name));
    let holders: Vec<Node> = match xml::name(root) {
        "EDXLDistribution" | "edxlDistribution" => named("embeddedXMLContent").collect(),
        _ if xml::elements(root).any(is_alert) => vec![root],
        other => return Err(CapError::NotCap(excerpt(other))),
    };
    // An alert inside another is part of that one's text, and not a message of its own.
    let alerts: Vec<Node> = (holders.into_iter())
        .filter(|holder| !holder.ancestors().any(is_alert))
        .flat_map(xml::elements)
        .filter(|&node| is_alert(node))
        .collect();
    if alerts.is_empty() {
        return Err(CapError::EmptyEnvelope);
    }
    if alerts.len() > limits::ALERTS_PER_BATCH {
        return Err(CapError::TooManyAlerts);
    }
    remarks.repair(format!("unwrapped from {}", excerpt(xml::name(root))));
    let not_actual = (named("distributionStatus").map(xml::text))
        .find(|status| !status.is_empty() && !status.eq_ignore_ascii_case("Actual"));
    let read_one = |node| {
        let (alert, remarks) = Reader::new(dialect, remarks.clone()).alert(node)?;
        match &not_actual {
            Some(status) if alert.status == Status::Actual => {
                Err(CapError::EnvelopeStatus(excerpt(status)))
            }
            _ => Ok(Document { alert, bytes: standalone(node)?, charset: None, remarks }),
        }
    };
    Ok(alerts.into_iter().map(read_one).collect())
}

/// An element's own text as UTF-8, with the namespaces that it uses but inherits declared on it.
pub(crate) fn standalone(node: Node) -> Result<Vec<u8>, CapError> {
    let source = &node.document().input_text()[node.range()];
    let name_end = source.find([' ', '\t', '\r', '\n', '/', '>']).unwrap_or(source.len());
    let start_tag = &source[..node
        .first_child()
        .map_or(source.len(), |child| child.range().start - node.range().start)];
    let declares = |attribute: &str| {
        start_tag.split('=').any(|before| before.split_whitespace().last() == Some(attribute))
    };
    let mut text = source[..name_end].to_owned();
    for namespace in node.namespaces() {
        let attribute = namespace.name().map_or("xmlns".to_owned(), |name| format!("xmlns:{name}"));
        let used = namespace.name().is_none_or(|name| source.contains(&format!("{name}:")));
        if used && !declares(&attribute) {
            text += &format!(r#" {attribute}="{}""#, Escaped(namespace.uri()));
        }
        if text.len() > limits::HEAD_BYTES {
            return Err(CapError::TooLarge);
        }
    }
    Ok((text + &source[name_end..]).into_bytes())
}
