//! Reads and writes the filter in the body of a SUBSCRIBE, which says what places and services a
//! subscriber wants alerts for. The format is the `filter-set` of RFC 4660 and 4661, with the
//! `alertArea` and `serviceFilter` extensions. An unsupported condition is refused, since ignoring
//! it would send alerts that the subscriber did not ask for.

use roxmltree::Node;

use crate::limits;
use crate::location::{self, Location, LocationError};
use crate::service::{Services, UnknownService};
use crate::text::excerpt;
use crate::xml::{self, Escaped, XmlError};

const SIMPLE_FILTER: &str = "urn:ietf:params:xml:ns:simple-filter";
const ALERT_FILTER: &str = "urn:ietf:params:xml:ns:alert-filter";

/// One `filter` element: an instruction about the filter with this id.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub id: String,
    /// Without one, the filter is for the subscribed resource, whatever its `uri` says.
    pub domain: Option<String>,
    pub remove: bool,
    pub enabled: bool,
    /// Left out when a filter is only switched on or off.
    pub interest: Option<Interest>,
}

/// What a subscriber wants to hear about.
#[derive(Clone, Debug, PartialEq)]
pub struct Interest {
    /// A union. None at all means everywhere.
    pub locations: Vec<Location>,
    pub services: Services,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum FilterError {
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error(transparent)]
    Location(#[from] LocationError),
    #[error(transparent)]
    Service(#[from] UnknownService),
    #[error("the root element is not filter-set in the namespace {SIMPLE_FILTER}")]
    Root,
    #[error("a filter-set needs 1 to {} filters", limits::FILTERS_PER_SET)]
    FilterCount,
    #[error("each filter needs an id of its own, of at most {} bytes", limits::FILTER_ID_BYTES)]
    Id,
    #[error("a filter may have a uri or a domain, but not both")]
    UriAndDomain,
    #[error("the {0} attribute must be true or false")]
    Boolean(&'static str),
    #[error(
        "the element {0} is not supported here; use alertArea and serviceFilter in {ALERT_FILTER}"
    )]
    Unsupported(String),
    #[error("{0} is empty")]
    Empty(&'static str),
    #[error("a filter may have at most {} places", limits::FILTER_PLACES)]
    TooManyPlaces,
}

/// Reads a `filter-set` document.
pub fn read(bytes: &[u8], charset: Option<&str>) -> Result<Vec<Filter>, FilterError> {
    let decoded = xml::decode(bytes, charset)?;
    let document = xml::parse(decoded.text())?;
    let root = document.root_element();
    if !root.has_tag_name((SIMPLE_FILTER, "filter-set")) {
        return Err(FilterError::Root);
    }
    let mut filters: Vec<Filter> = Vec::new();
    for node in xml::elements(root).filter(|&node| xml::name(node) != "ns-bindings") {
        let filter = read_filter(node)?;
        if filters.iter().any(|earlier| earlier.id == filter.id) {
            return Err(FilterError::Id);
        }
        if filters.len() == limits::FILTERS_PER_SET {
            return Err(FilterError::FilterCount);
        }
        filters.push(filter);
    }
    if filters.is_empty() { Err(FilterError::FilterCount) } else { Ok(filters) }
}

fn read_filter(node: Node) -> Result<Filter, FilterError> {
    if !node.has_tag_name((SIMPLE_FILTER, "filter")) {
        return Err(unsupported(node));
    }
    let id = node.attribute("id").filter(|id| (1..=limits::FILTER_ID_BYTES).contains(&id.len()));
    if node.has_attribute("uri") && node.has_attribute("domain") {
        return Err(FilterError::UriAndDomain);
    }
    let flag = |name, default| match node.attribute(name).map(str::trim) {
        None => Ok(default),
        Some("true" | "1") => Ok(true),
        Some("false" | "0") => Ok(false),
        Some(_) => Err(FilterError::Boolean(name)),
    };
    Ok(Filter {
        id: id.ok_or(FilterError::Id)?.to_owned(),
        domain: node.attribute("domain").map(|domain| domain.trim().to_owned()),
        remove: flag("remove", false)?,
        enabled: flag("enabled", true)?,
        interest: read_interest(node)?,
    })
}

/// Anything unknown is refused: ignoring it would send the subscriber what it did not ask for.
fn read_interest(filter: Node) -> Result<Option<Interest>, FilterError> {
    let (mut locations, mut services) = (Vec::new(), Services::default());
    for section in xml::elements(filter) {
        if !matches!(
            (xml::namespace(section), xml::name(section)),
            (SIMPLE_FILTER, "what" | "trigger")
        ) {
            return Err(unsupported(section));
        }
        for node in xml::elements(section) {
            match (xml::namespace(node), xml::name(node)) {
                (ALERT_FILTER, "alertArea") => read_area(node, &mut locations)?,
                (ALERT_FILTER, "serviceFilter") => services = services.union(read_services(node)?),
                _ => return Err(unsupported(node)),
            }
        }
    }
    Ok(match services.is_empty() {
        true if locations.is_empty() => None,
        true => Some(Interest { locations, services: Services::ALL }),
        false => Some(Interest { locations, services }),
    })
}

fn read_area(area: Node, locations: &mut Vec<Location>) -> Result<(), FilterError> {
    area.first_element_child().ok_or(FilterError::Empty("alertArea"))?;
    for node in xml::elements(area) {
        if locations.len() == limits::FILTER_PLACES {
            return Err(FilterError::TooManyPlaces);
        }
        locations.push(Location::read(node)?);
    }
    Ok(())
}

fn read_services(node: Node) -> Result<Services, FilterError> {
    let services: Services =
        xml::text(node).split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    if services.is_empty() { Err(FilterError::Empty("serviceFilter")) } else { Ok(services) }
}

fn unsupported(node: Node) -> FilterError {
    FilterError::Unsupported(excerpt(xml::name(node)))
}

impl Interest {
    /// A `filter-set` with this as its only filter.
    pub fn to_xml(&self, id: &str) -> String {
        let mut namespaces = format!(r#"xmlns="{SIMPLE_FILTER}" xmlns:af="{ALERT_FILTER}""#);
        let places: String = self.locations.iter().map(Location::to_string).collect();
        let prefixes = [("gml", location::GML), ("gs", location::SHAPES), ("ca", location::CIVIC)];
        for (prefix, namespace) in prefixes {
            if places.contains(&format!("<{prefix}:")) {
                namespaces += &format!(r#" xmlns:{prefix}="{namespace}""#);
            }
        }
        let mut content = String::new();
        if self.services != Services::ALL || places.is_empty() {
            let urns = self.services.urns().collect::<Vec<_>>().join(" ");
            content += &format!("<what><af:serviceFilter>{urns}</af:serviceFilter></what>");
        }
        if !places.is_empty() {
            content += &format!("<trigger><af:alertArea>{places}</af:alertArea></trigger>");
        }
        let id = Escaped(id);
        format!(r#"<filter-set {namespaces}><filter id="{id}">{content}</filter></filter-set>"#)
    }
}
