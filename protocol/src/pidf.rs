//! Reads and writes PIDF-LO (RFC 4119, RFC 5491), the document in which a sender says where it is.
//! Of the locations that a document may hold, one is chosen, together with its rules on sharing and
//! keeping it. Sharing is forbidden unless the document allows it.

use jiff::Timestamp;
use roxmltree::Node;

use crate::location::{CIVIC, GML, Location, LocationError, SHAPES};
use crate::xml::{self, Escaped, XmlError};

const GEOPRIV: &str = "urn:ietf:params:xml:ns:pidf:geopriv10";
const DATA_MODEL: &str = "urn:ietf:params:xml:ns:pidf:data-model";

#[derive(Clone, Debug, PartialEq)]
pub struct Pidf {
    pub location: Location,
    /// Whether the recipient may share it with others.
    pub may_pass_on: bool,
    pub keep_until: Option<Timestamp>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PidfError {
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error(transparent)]
    Location(#[from] LocationError),
    #[error("the PIDF document has no location-info")]
    Empty,
}

impl Pidf {
    /// The first device's location, or else a tuple's, or else a person's (RFC 5491 §3).
    pub fn read(bytes: &[u8], charset: Option<&str>) -> Result<Self, PidfError> {
        let decoded = xml::decode(bytes, charset)?;
        let mut text = decoded.text().to_owned();
        // The first data-only draft uses this prefix without declaring it.
        if !text.contains("xmlns:dm") {
            text =
                text.replacen("<presence ", &format!(r#"<presence xmlns:dm="{DATA_MODEL}" "#), 1);
        }
        let tree = xml::parse(&text)?;
        let mut geoprivs: Vec<_> =
            tree.descendants().filter(|node| node.has_tag_name((GEOPRIV, "geopriv"))).collect();
        geoprivs.sort_by_key(|&geopriv| {
            let is_in = |name| geopriv.ancestors().any(|holder| xml::name(holder) == name);
            (!is_in("device"), !is_in("tuple"))
        });
        geoprivs
            .into_iter()
            .map(Self::of_geopriv)
            .reduce(first_success)
            .unwrap_or(Err(PidfError::Empty))
    }

    fn of_geopriv(geopriv: Node) -> Result<Self, PidfError> {
        let below = |holder| {
            xml::elements(geopriv)
                .filter(move |&node| xml::name(node) == holder)
                .flat_map(xml::elements)
        };
        // RFC 4119 wraps a shape in `gml:location`.
        let mut nodes: Vec<_> = below("location-info")
            .filter_map(|node| {
                if xml::name(node) == "location" { xml::elements(node).next() } else { Some(node) }
            })
            .collect();
        // An address beside a shape may give no more than the floor.
        nodes.sort_by_key(|&node| xml::namespace(node) == CIVIC);
        let location = nodes.into_iter().map(Location::read_flattened).reduce(first_success);
        let rule = |names: &[&str]| {
            below("usage-rules").find(|&node| names.contains(&xml::name(node))).map(xml::text)
        };
        Ok(Self {
            location: location.ok_or(PidfError::Empty)??,
            may_pass_on: rule(&["retransmission-allowed"])
                .is_some_and(|word| matches!(&*word, "true" | "1" | "yes")),
            keep_until: rule(&["retention-expiry", "retention-expires"])
                .and_then(|date| date.parse().ok()),
        })
    }

    /// `entity` is the URI of whoever is there.
    pub fn to_xml(&self, entity: &str) -> String {
        let expiry = self
            .keep_until
            .map(|date| format!("<bp:retention-expiry>{date:.0}</bp:retention-expiry>"));
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
            <presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:gp=\"{GEOPRIV}\" xmlns:bp=\"{GEOPRIV}:basicPolicy\" \
            xmlns:gml=\"{GML}\" xmlns:gs=\"{SHAPES}\" xmlns:ca=\"{CIVIC}\" entity=\"{}\">\
            <tuple id=\"place\"><status><gp:geopriv><gp:location-info>{}</gp:location-info>\
            <gp:usage-rules><bp:retransmission-allowed>{}</bp:retransmission-allowed>{}</gp:usage-rules>\
            </gp:geopriv></status></tuple></presence>",
            Escaped(entity),
            self.location,
            self.may_pass_on,
            expiry.unwrap_or_default()
        )
    }
}

/// With no success at all, the first error.
fn first_success<T, E>(earlier: Result<T, E>, later: Result<T, E>) -> Result<T, E> {
    earlier.or_else(|error| later.map_err(|_| error))
}
