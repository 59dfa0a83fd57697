//! Looks up the children of a CAP element by name, in whatever order they came. Unknown children
//! and a wrong order only earn a remark. A value such as the status, the scope or a time is an
//! error if it is given twice in different ways, while of free text the first is taken.

use roxmltree::Node;

use super::{CapError, Pair, Remarks};
use crate::text::excerpt;
use crate::vocabulary::Word;
use crate::xml;

pub(super) const CAP_1_0: &str = "http://www.incident.com/cap/1.0";
pub const CAP_1_2: &str = "urn:oasis:names:tc:emergency:cap:1.2";

// Each element's children, in the schema's order.
pub(super) const ALERT: &[&str] = &[
    "identifier",
    "sender",
    "password",
    "sent",
    "status",
    "msgType",
    "source",
    "scope",
    "restriction",
    "addresses",
    "code",
    "note",
    "references",
    "incidents",
    "info",
];
pub(super) const INFO: &[&str] = &[
    "language",
    "category",
    "event",
    "responseType",
    "urgency",
    "severity",
    "certainty",
    "audience",
    "eventCode",
    "effective",
    "onset",
    "expires",
    "senderName",
    "headline",
    "description",
    "instruction",
    "web",
    "contact",
    "parameter",
    "resource",
    "area",
];
pub(super) const RESOURCE: &[&str] =
    &["resourceDesc", "mimeType", "size", "uri", "derefUri", "digest"];
pub(super) const AREA: &[&str] =
    &["areaDesc", "polygon", "circle", "geocode", "altitude", "ceiling"];

/// Any version's namespace, or none.
pub(super) fn is_cap_namespace(namespace: &str) -> bool {
    namespace.is_empty()
        || namespace == CAP_1_0
        || namespace.starts_with("urn:oasis:names:tc:emergency:cap:1.")
}

#[derive(Clone, Copy)]
pub(super) struct Element<'a, 'i>(Node<'a, 'i>);

impl<'a, 'i> Element<'a, 'i> {
    /// Remarks on children that `schema` does not have, or has in another order.
    pub fn new(node: Node<'a, 'i>, schema: &[&str], remarks: &mut Remarks) -> Self {
        let (mut furthest, mut in_order) = (0, true);
        for child in
            xml::elements(node).filter(|&child| xml::namespace(child) != xml::SIGNATURE_NAMESPACE)
        {
            let known = schema.iter().position(|&name| name == xml::name(child));
            match known.filter(|_| is_cap_namespace(xml::namespace(child))) {
                Some(position) => {
                    in_order &= position >= furthest;
                    furthest = position;
                }
                None => remarks.repair(format!(
                    "{} in <{}> is not a CAP element and was ignored",
                    excerpt(xml::name(child)),
                    xml::name(node)
                )),
            }
        }
        // CAP 1.0 has another order.
        if !in_order && xml::namespace(node) != CAP_1_0 {
            remarks.repair(format!("the elements in <{}> are out of order", xml::name(node)));
        }
        Self(node)
    }

    pub fn children(self, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
        xml::elements(self.0).filter(move |&child| {
            xml::name(child) == name && is_cap_namespace(xml::namespace(child))
        })
    }

    /// The text of each such child that is not empty.
    pub fn texts(self, name: &'static str) -> impl Iterator<Item = String> {
        self.children(name).map(xml::text).filter(|text| !text.is_empty())
    }

    /// Text for people to read.
    pub fn prose(self, name: &'static str, remarks: &mut Remarks) -> String {
        if self.children(name).any(|child| child.first_element_child().is_some()) {
            remarks.repair(format!("markup in <{name}> was read as text"));
        }
        self.texts(name).next().unwrap_or_default()
    }

    /// A value that decides who gets the alert, so that a second, different one is an error.
    pub fn value(self, name: &'static str) -> Result<Option<String>, CapError> {
        let mut texts = self.texts(name);
        let first = texts.next();
        if texts.any(|other| Some(other) != first) {
            Err(CapError::Conflicting(name))
        } else {
            Ok(first)
        }
    }

    pub fn required(self, name: &'static str) -> Result<String, CapError> {
        self.value(name)?.ok_or(CapError::Missing(name))
    }

    pub fn required_word<W: Word>(
        self,
        name: &'static str,
        remarks: &mut Remarks,
    ) -> Result<W, CapError> {
        let text = self.required(name)?;
        word(name, &text, remarks)
            .ok_or(CapError::UnknownWord { element: name, value: excerpt(&text) })
    }

    /// Each word that is known. The others are remarked on.
    pub fn words<W: Word>(self, name: &'static str, remarks: &mut Remarks) -> Vec<W> {
        let known = |text: String| {
            let found = word(name, &text, remarks);
            if found.is_none() {
                remarks
                    .repair(format!("{} is no <{name}> of CAP's and was ignored", excerpt(&text)));
            }
            found
        };
        self.texts(name).filter_map(known).collect()
    }

    pub fn word_or<W: Word>(self, name: &'static str, fallback: W, remarks: &mut Remarks) -> W {
        self.words(name, remarks).first().copied().unwrap_or_else(|| {
            remarks
                .repair(format!("<{name}> has no value and was read as {}", fallback.spelling()));
            fallback
        })
    }

    /// Children that hold `valueName` and `value`, or CAP 1.0's `name=value`.
    pub fn pairs(self, name: &'static str, remarks: &mut Remarks) -> Vec<Pair> {
        let read = |node: Node<'a, 'i>| {
            if node.first_element_child().is_some() {
                let part = |name| Self(node).texts(name).next().unwrap_or_default();
                return Some(Pair { name: part("valueName"), value: part("value") });
            }
            let text = Some(xml::text(node)).filter(|text| !text.is_empty())?;
            if xml::namespace(node) != CAP_1_0 {
                remarks.repair(format!("<{name}> was read as CAP 1.0's name=value"));
            }
            let (name, value) = text.split_once('=').unwrap_or(("", &text));
            Some(Pair { name: name.trim().to_owned(), value: value.trim().to_owned() })
        };
        self.children(name).filter_map(read).collect()
    }
}

fn word<W: Word>(element: &str, text: &str, remarks: &mut Remarks) -> Option<W> {
    // CAP 1.2 §3.2.2 asks for this reading of CAP 1.0's word.
    let text = if text.eq_ignore_ascii_case("Very Likely") { "Likely" } else { text };
    let found = W::WORDS.iter().copied().find(|word| word.spelling().eq_ignore_ascii_case(text))?;
    if found.spelling() != text {
        remarks.repair(format!(
            "{} in <{element}> was read as {}",
            excerpt(text),
            found.spelling()
        ));
    }
    Some(found)
}
