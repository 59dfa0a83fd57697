//! An alert as the content of a pubsub item.
//!
//! XMPP allows no comments or processing instructions, and only UTF-8, so the XML is written afresh.

use anyhow::{Result, bail};
use capcast_model::alert::{Body, PreparedAlert};
use capcast_protocol::xml;
use minidom::{Element, Node};
use rxml::{Namespace, NcName};

/// The largest form that takes at most `wanted` bytes, or else the smallest if that takes at most
/// `most`. Also gives its size.
pub fn payload(alert: &PreparedAlert, wanted: usize, most: usize) -> Result<(Element, usize)> {
    // No text shrinks to less than a quarter in UTF-8, so a huge alert need not be parsed.
    let is_hopeless = |body: &&Body| body.plain.len() > 4 * most;
    let mut smallest = None;
    for body in alert.bodies.all().filter(|body| !is_hopeless(body)) {
        let text = xml::decode(&body.plain, body.charset)?;
        let element = copy(xml::parse(text.text())?.root_element())?;
        let bytes = String::from(&element).len();
        smallest = Some((element, bytes)).filter(|_| bytes <= most);
        if bytes <= wanted.min(most) {
            break;
        }
    }
    match smallest {
        Some(payload) => Ok(payload),
        None => bail!("even its shortest copy is larger than the server's limit"),
    }
}

fn copy(node: roxmltree::Node) -> Result<Element> {
    let name = node.tag_name();
    NcName::try_from(name.name())?;
    let mut element =
        Element::bare(name.name(), name.namespace().unwrap_or(capcast_protocol::cap::CAP_1_2));
    for attribute in node.attributes() {
        let namespace = attribute.namespace().map_or(Namespace::NONE, |uri| uri.to_owned().into());
        element.set_attr(namespace, attribute.name().try_into()?, attribute.value());
    }
    for child in node.children() {
        match child.text().filter(|_| child.is_text()) {
            Some(text) => element.append_node(Node::Text(text.into())),
            None if child.is_element() => element.append_node(copy(child)?.into()),
            None => {}
        }
    }
    Ok(element)
}
