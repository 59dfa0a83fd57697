//! Reads LoST requests and responses. The order of elements does not matter, since the RFCs' own
//! examples get it wrong. A request that cannot be read gives the LoST error to answer it with.

use roxmltree::Node;

use super::{
    Answer, Boundary, CIVIC, Content, EXTENSIONS, Exception, Exceptions, Expiry, GEODETIC, Kind,
    Mapping, NAMESPACE, Query, Request, Response, ServerName, Shapes, Validation, Wishes,
    is_language, is_service_number, profile_of, scheme,
};
use crate::location::{CIVIC_ELEMENTS, Location, LocationError};
use crate::text::{collapse, excerpt, printable};
use crate::urn::ServiceUrn;
use crate::{limits, xml};

type Result<T> = std::result::Result<T, Exception>;

fn bad(cause: impl ToString) -> Exception {
    Kind::BadRequest.because(cause)
}

fn read<T>(
    bytes: &[u8],
    charset: Option<&str>,
    from_root: impl FnOnce(Node) -> Result<T>,
) -> Result<T> {
    let decoded = xml::decode(bytes, charset).map_err(bad)?;
    let document = xml::parse(decoded.text()).map_err(bad)?;
    match xml::namespace(document.root_element()) {
        NAMESPACE => from_root(document.root_element()),
        _ => Err(bad(format_args!("the root element is not in the namespace {NAMESPACE}"))),
    }
}

impl Request {
    /// The error is the one to answer with.
    pub fn read(bytes: &[u8], charset: Option<&str>) -> Result<Self> {
        read(bytes, charset, |root| match xml::name(root) {
            "findService" => Ok(Self::FindService(query(root, false)?, wishes(root)?)),
            "listServicesByLocation" => query(root, true).map(Self::ListServicesByLocation),
            "listServices" => service(root).map(Self::ListServices),
            "getServiceBoundary" => token(root, "key").map(Self::GetServiceBoundary),
            other => Err(bad(format_args!("{} is not a LoST request", excerpt(other)))),
        })
    }
}

impl Response {
    /// The error says why it cannot be read.
    pub fn read(bytes: &[u8], charset: Option<&str>) -> std::result::Result<Self, String> {
        read(bytes, charset, response).map_err(|fault| fault.message)
    }
}

fn children<'a, 'i>(node: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    node.children().filter(move |child| child.has_tag_name((NAMESPACE, name)))
}

fn token(node: Node, attribute: &str) -> Result<String> {
    let value =
        node.attribute(attribute).map(collapse).filter(|value| value.len() <= limits::NAME_BYTES);
    value.ok_or_else(|| {
        bad(format_args!("{} lacks a short {attribute} attribute", excerpt(xml::name(node))))
    })
}

fn name(node: Node, attribute: &str) -> Result<ServerName> {
    token(node, attribute)?.parse().map_err(bad)
}

fn flag(node: Node, attribute: &str, default: bool) -> Result<bool> {
    match node.attribute(attribute).map(str::trim) {
        None => Ok(default),
        Some("true" | "1") => Ok(true),
        Some("false" | "0") => Ok(false),
        Some(_) => Err(bad(format_args!("{attribute} must be true or false"))),
    }
}

fn service(parent: Node) -> Result<Option<ServiceUrn>> {
    let text = children(parent, "service").next().map(xml::text);
    text.map(|text| text.parse().map_err(|error| Kind::ServiceNotImplemented.because(error)))
        .transpose()
}

fn path(parent: Node) -> Result<Vec<ServerName>> {
    let vias: Vec<_> = children(parent, "path").flat_map(|path| children(path, "via")).collect();
    if vias.len() > limits::LOST_HOPS {
        return Err(Kind::Loop
            .because(format_args!("the path has more than {} servers", limits::LOST_HOPS)));
    }
    vias.into_iter().map(|via| name(via, "source")).collect()
}

fn query(root: Node, is_recursive: bool) -> Result<Query> {
    let (location_id, location) = first_known_location(root)?;
    let is_recursive = flag(root, "recursive", is_recursive)?;
    Ok(Query { location, location_id, service: service(root)?, path: path(root)?, is_recursive })
}

fn first_known_location(root: Node) -> Result<(String, Location)> {
    let mut unknown = Vec::new();
    for node in children(root, "location") {
        let profile = node.attribute("profile").map(str::trim);
        match (profile, xml::elements(node).next().map(Location::read)) {
            (Some(other), _) if other != GEODETIC && other != CIVIC => unknown.push(other),
            (None, None | Some(Err(LocationError::UnknownShape(_)))) => unknown.push(""),
            (_, None) => return Err(Kind::LocationInvalid.because("the location is empty")),
            (_, Some(Err(error))) => return Err(Kind::LocationInvalid.because(error)),
            (Some(profile), Some(Ok(location))) if profile != profile_of(&location) => {
                return Err(
                    Kind::LocationInvalid.because(format_args!("the location is not {profile}"))
                );
            }
            (_, Some(Ok(location))) => return Ok((token(node, "id")?, location)),
        }
    }
    Err(match unknown.is_empty() {
        true => bad("the request has no location"),
        false => {
            unrecognised(unknown.into_iter()).because(format_args!("use {GEODETIC} or {CIVIC}"))
        }
    })
}

/// The schema wants at least one profile, and only name characters in each.
fn unrecognised<'a>(profiles: impl Iterator<Item = &'a str>) -> Kind {
    let is_name = |profile: &&str| {
        (1..=64).contains(&profile.len())
            && profile.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._:".contains(&b))
    };
    let names: Vec<_> = profiles.filter(is_name).take(limits::LOST_HOPS).collect();
    Kind::LocationProfileUnrecognized(if names.is_empty() {
        "unnamed".into()
    } else {
        names.join(" ")
    })
}

fn wishes(root: Node) -> Result<Wishes> {
    let limit =
        root.children().find(|child| child.has_tag_name((EXTENSIONS, "limit"))).map(xml::text);
    let positive = |text: String| text.parse().ok().filter(|&limit| limit > 0);
    Ok(Wishes {
        boundary_by_value: match root.attribute("serviceBoundary").map(str::trim) {
            None | Some("reference") => false,
            Some("value") => true,
            Some(_) => return Err(bad("serviceBoundary must be reference or value")),
        },
        validation: flag(root, "validateLocation", false)?,
        limit: limit
            .map(|text| positive(text).ok_or_else(|| bad("limit must be a positive number")))
            .transpose()?,
    })
}

fn response(root: Node) -> Result<Response> {
    let services = || {
        let list = children(root, "serviceList").map(xml::text).collect::<Vec<_>>().join(" ");
        list.split_whitespace()
            .filter_map(|urn| urn.parse().ok())
            .take(limits::LOST_SERVICES)
            .collect()
    };
    let content = match xml::name(root) {
        "errors" => return exceptions(root).map(Response::Errors),
        "redirect" => {
            return Ok(Response::Redirect {
                target: name(root, "target")?,
                source: name(root, "source")?,
            });
        }
        "findServiceResponse" => {
            let mappings = children(root, "mapping").take(limits::LOST_MAPPINGS).map(mapping);
            let mappings =
                Some(mappings.collect::<Result<Vec<_>>>()?).filter(|all| !all.is_empty());
            let validation = children(root, "locationValidation").next().map(validation);
            Content::Mappings(
                mappings.ok_or_else(|| bad("the response has no mapping"))?,
                validation,
            )
        }
        "listServicesByLocationResponse" => Content::ServicesAtLocation(services()),
        "listServicesResponse" => Content::Services(services()),
        "getServiceBoundaryResponse" => {
            Content::Boundary(shapes(root).ok_or_else(|| bad("the boundary cannot be read"))?)
        }
        other => return Err(bad(format_args!("{} is not a LoST response", excerpt(other)))),
    };
    Ok(Response::Answer(Answer {
        content,
        warnings: children(root, "warnings")
            .take(limits::LOST_HOPS)
            .map(exceptions)
            .collect::<Result<_>>()?,
        path: Some(path(root)?)
            .filter(|path| !path.is_empty())
            .ok_or_else(|| bad("the response has no path"))?,
        location_used: children(root, "locationUsed")
            .next()
            .map(|node| token(node, "id"))
            .transpose()?,
    }))
}

fn mapping(node: Node) -> Result<Mapping> {
    let time = |attribute| {
        token(node, attribute)?.parse().map_err(|_| bad(format_args!("{attribute} is not a time")))
    };
    let display_name = |name: Node| {
        let language =
            name.attribute((roxmltree::NS_XML_URI, "lang")).filter(|tag| is_language(tag));
        (printable(&collapse(&xml::text(name))).collect(), language.unwrap_or("und").to_owned())
    };
    let reference =
        |node| Ok(Boundary::Reference { source: name(node, "source")?, key: token(node, "key")? });
    Ok(Mapping {
        source: name(node, "source")?,
        source_id: token(node, "sourceId")?,
        last_updated: time("lastUpdated")?,
        expires: match &*token(node, "expires")? {
            "NO-CACHE" => Expiry::NoCache,
            "NO-EXPIRATION" => Expiry::Never,
            _ => Expiry::At(time("expires")?),
        },
        names: children(node, "displayName").map(display_name).collect(),
        service: service(node)?.ok_or_else(|| bad("a mapping has no service"))?,
        boundary: match children(node, "serviceBoundaryReference").next() {
            Some(node) => Some(reference(node)?),
            None => shapes(node).map(Boundary::Value),
        },
        uris: children(node, "uri").map(xml::text).filter(|uri| scheme(uri).is_some()).collect(),
        service_number: children(node, "serviceNumber")
            .map(xml::text)
            .find(|number| is_service_number(number)),
    })
}

/// Those of the first profile that can be read. A mapping is of use without them.
fn shapes(parent: Node) -> Option<Shapes> {
    let read = |boundary| {
        xml::elements(boundary).map(|shape| Location::read(shape).ok()).collect::<Option<Vec<_>>>()
    };
    let mut shapes: Vec<_> =
        children(parent, "serviceBoundary").filter_map(read).flatten().collect();
    let profile = profile_of(shapes.first()?);
    shapes.retain(|shape| profile_of(shape) == profile);
    Some(shapes.into())
}

fn validation(node: Node) -> Validation {
    let elements = |list| {
        let text: String = children(node, list).take(1).map(xml::text).collect();
        let is_listed = |element: &&str| {
            text.split_whitespace().any(|name| name.rsplit(':').next() == Some(element))
        };
        CIVIC_ELEMENTS.into_iter().filter(is_listed).collect()
    };
    Validation {
        valid: elements("valid"),
        invalid: elements("invalid"),
        unchecked: elements("unchecked"),
    }
}

fn exceptions(node: Node) -> Result<Exceptions> {
    use Kind::*;
    let mut list: Vec<Exception> = Vec::new();
    for child in xml::elements(node) {
        let profiles =
            child.attribute("unsupportedProfiles").unwrap_or_default().split_whitespace();
        let element =
            if xml::name(child) == "SRSInvalid" { "locationInvalid" } else { xml::name(child) };
        let kinds = [
            BadRequest,
            Forbidden,
            InternalError,
            LocationInvalid,
            unrecognised(profiles),
            Loop,
            NotFound,
            ServerError,
            ServerTimeout,
            ServiceNotImplemented,
            ServiceSubstitution,
            DefaultMappingReturned,
        ];
        let is_new = list.iter().all(|known| known.kind.element() != element);
        let message: String =
            printable(child.attribute("message").unwrap_or_default()).take(500).collect();
        list.extend(
            kinds
                .into_iter()
                .find(|kind| is_new && kind.element() == element)
                .map(|kind| kind.because(message)),
        );
    }
    Ok(Exceptions { source: name(node, "source")?, list })
}
