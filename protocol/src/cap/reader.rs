//! Reads the `alert` element: its name, status, scope and references to earlier alerts. The
//! `Reader` defined here carries the publisher's dialect and collects the remarks. The `info` and
//! `geometry` modules add its methods for the elements further down.

use roxmltree::Node;

use super::element::{self, CAP_1_0, Element, is_cap_namespace};
use super::{Alert, AlertKey, CapError, Dialect, MessageType, RemarkKind, Remarks, Scope, Time};
use crate::text::excerpt;
use crate::{limits, xml};

/// The state of reading one alert.
pub(super) struct Reader<'d> {
    pub dialect: &'d Dialect,
    pub remarks: Remarks,
    pub vertices: usize,
}

impl AlertKey {
    /// Reads `sender,identifier,sent`.
    pub fn parse(text: &str) -> Option<Self> {
        Reader::new(&Dialect::default(), Remarks::default()).reference(text)
    }
}

impl<'d> Reader<'d> {
    pub fn new(dialect: &'d Dialect, remarks: Remarks) -> Self {
        Self { dialect, remarks, vertices: 0 }
    }

    pub fn alert(mut self, node: Node) -> Result<(Alert, Remarks), CapError> {
        refuse_hidden_elements(node)?;
        if xml::namespace(node).is_empty() {
            self.remarks.repair("the alert has no namespace and was read as CAP 1.2");
        }
        let element = Element::new(node, element::ALERT, &mut self.remarks);
        let mut alert = Alert {
            key: AlertKey {
                identifier: self.name(element, "identifier")?,
                sender: self.name(element, "sender")?,
                sent: self.time(element, "sent")?.ok_or(CapError::Missing("sent"))?,
            },
            status: element.required_word("status", &mut self.remarks)?,
            message_type: element.required_word("msgType", &mut self.remarks)?,
            source: element.prose("source", &mut self.remarks),
            scope: match element.required_word("scope", &mut self.remarks) {
                Err(CapError::Missing(_)) if xml::namespace(node) == CAP_1_0 => Scope::Public,
                scope => scope?,
            },
            restriction: element.prose("restriction", &mut self.remarks),
            addresses: element.prose("addresses", &mut self.remarks),
            codes: element.texts("code").collect(),
            note: element.prose("note", &mut self.remarks),
            references: Vec::new(),
            incidents: element.prose("incidents", &mut self.remarks),
            infos: Vec::new(),
        };
        self.references(element, &mut alert)?;
        for info in element.children("info") {
            match self.info(info) {
                Ok(info) => alert.infos.push(info),
                // A Cancel finds its recipients by its references, so its info must not stop it.
                Err(error) if alert.message_type == MessageType::Cancel => {
                    self.remarks.repair(format!("an <info> of the Cancel was ignored: {error}"));
                }
                Err(error) => return Err(error),
            }
        }
        self.note_departures(element, &alert);
        Ok((alert, self.remarks))
    }

    fn name(&mut self, element: Element, name: &'static str) -> Result<String, CapError> {
        let text = element.required(name)?;
        if text.len() > limits::NAME_BYTES {
            return Err(CapError::LongName(name));
        }
        if text.contains(|c: char| c.is_whitespace() || matches!(c, ',' | '<' | '&')) {
            self.remarks.departure(format!("<{name}> may not hold spaces, commas, < or &"));
        }
        Ok(text)
    }

    pub fn time(&mut self, element: Element, name: &'static str) -> Result<Option<Time>, CapError> {
        let read = |text: String| Time::read(name, &text, self.dialect, &mut self.remarks);
        element.value(name)?.map(read).transpose()
    }

    fn references(&mut self, element: Element, alert: &mut Alert) -> Result<(), CapError> {
        for text in element.texts("references") {
            for (count, item) in split_references(&text).enumerate() {
                if count.max(alert.references.len()) >= limits::REFERENCES {
                    return Err(CapError::TooManyReferences);
                }
                match self.reference(item) {
                    Some(key) if key == alert.key => {
                        self.remarks.repair("the alert's reference to itself was ignored");
                    }
                    Some(key) if alert.references.contains(&key) => {}
                    Some(key) => alert.references.push(key),
                    None => self.remarks.add(
                        RemarkKind::Reach,
                        format!(
                            "the reference {} is not sender,identifier,sent and was ignored",
                            excerpt(item)
                        ),
                    ),
                }
            }
        }
        Ok(())
    }

    fn reference(&mut self, item: &str) -> Option<AlertKey> {
        let (sender, rest) = item.split_once(',')?;
        let (identifier, sent) = rest.rsplit_once(',')?;
        let name = |text: &str| {
            Some(text.trim().to_owned())
                .filter(|name| (1..=limits::NAME_BYTES).contains(&name.len()))
        };
        let sent = Time::read("references", sent.trim(), self.dialect, &mut self.remarks).ok()?;
        Some(AlertKey { sender: name(sender)?, identifier: name(identifier)?, sent })
    }

    fn note_departures(&mut self, element: Element, alert: &Alert) {
        if element.texts("password").next().is_some() {
            self.remarks.departure("<password> is passed on to every recipient");
        }
        if alert.scope == Scope::Private && alert.addresses.is_empty() {
            self.remarks.departure("a Private alert needs <addresses>");
        }
        if alert.message_type == MessageType::Alert && !alert.references.is_empty() {
            self.remarks
                .departure("an Alert's references retire nothing; only Update and Cancel do");
        }
    }
}

/// Ends each reference after its time, so that names with spaces or commas in them survive.
fn split_references(text: &str) -> impl Iterator<Item = &str> {
    let is_separator = |c: char| c.is_whitespace() || matches!(c, ',' | ';');
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(is_separator);
        // The first comma ends the sender, and an identifier may itself look like a time.
        let time = rest.match_indices(',').skip(1).find_map(|(comma, _)| {
            let after = rest[comma + 1..].trim_start();
            let dated = matches!(
                after.as_bytes(),
                [_, _, _, _, b'-', _, _, b'-', _, _, _, b'0'..=b'9', ..]
            );
            dated.then(|| rest.len() - after.len() + "2030-01-31T".len())
        });
        let tail = time.and_then(|time| Some(time + rest[time..].find(is_separator)?));
        let (item, after) = rest.split_at(tail.unwrap_or(rest.len()));
        rest = after;
        (!item.is_empty()).then_some(item)
    })
}

/// The bytes are forwarded, and a careless receiver might read an element that we passed over.
fn refuse_hidden_elements(alert: Node) -> Result<(), CapError> {
    let is_cap = |node: &Node| {
        let name = xml::name(*node);
        let known = [&["alert"], element::ALERT, element::INFO, element::RESOURCE, element::AREA];
        is_cap_namespace(xml::namespace(*node)) && known.iter().any(|names| names.contains(&name))
    };
    let is_signature = |node: &Node| node.has_tag_name((xml::SIGNATURE_NAMESPACE, "Signature"));
    let mut signed = alert.descendants().filter(is_signature).flat_map(|node| node.descendants());
    match signed.find(is_cap) {
        Some(node) => Err(CapError::HiddenElement(excerpt(xml::name(node)))),
        None => Ok(()),
    }
}
