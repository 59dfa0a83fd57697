//! Writes LoST requests and responses as XML, through their `Display` implementations. Elements
//! come in the order that the schema demands. Every root declares the prefixes for shapes and civic
//! addresses, so a location can be written anywhere below it.

use std::fmt::{Display, Formatter, Result};

use super::{
    Answer, Boundary, CIVIC, Content, EXTENSIONS, Exceptions, Expiry, Kind, Mapping, NAMESPACE,
    Query, Request, Response, ServerName, Validation, profile_of,
};
use crate::location::{self, Location};
use crate::text::collapse;
use crate::urn::ServiceUrn;
use crate::xml::Escaped;

/// Leaves the start tag open for attributes.
fn open_root(out: &mut Formatter, name: &str) -> Result {
    let (gml, shapes, civic) = (location::GML, location::SHAPES, location::CIVIC);
    writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    write!(
        out,
        r#"<{name} xmlns="{NAMESPACE}" xmlns:gml="{gml}" xmlns:gs="{shapes}" xmlns:ca="{civic}""#
    )
}

impl Display for Request {
    fn fmt(&self, out: &mut Formatter) -> Result {
        match self {
            Self::FindService(query, wishes) => {
                open_root(out, "findService")?;
                let boundary = if wishes.boundary_by_value { "value" } else { "reference" };
                write!(
                    out,
                    r#" serviceBoundary="{boundary}" validateLocation="{}""#,
                    wishes.validation
                )?;
                write_query(out, query)?;
                wishes.limit.iter().try_for_each(|most| {
                    write!(out, r#"<limit xmlns="{EXTENSIONS}">{most}</limit>"#)
                })?;
                writeln!(out, "</findService>")
            }
            Self::ListServicesByLocation(query) => {
                open_root(out, "listServicesByLocation")?;
                write_query(out, query)?;
                writeln!(out, "</listServicesByLocation>")
            }
            Self::ListServices(service) => {
                open_root(out, "listServices")?;
                out.write_str(">")?;
                write_service(out, service.as_ref())?;
                writeln!(out, "</listServices>")
            }
            Self::GetServiceBoundary(key) => {
                open_root(out, "getServiceBoundary")?;
                writeln!(out, r#" key="{}"/>"#, Escaped(key))
            }
        }
    }
}

fn write_query(out: &mut Formatter, query: &Query) -> Result {
    let Query { location, location_id, service, path, is_recursive } = query;
    let (id, profile) = (Escaped(location_id), profile_of(location));
    write!(
        out,
        r#" recursive="{is_recursive}"><location id="{id}" profile="{profile}">{location}</location>"#
    )?;
    write_service(out, service.as_ref())?;
    write_path(out, path)
}

fn write_service(out: &mut Formatter, service: Option<&ServiceUrn>) -> Result {
    service.into_iter().try_for_each(|service| write!(out, "<service>{service}</service>"))
}

fn write_path(out: &mut Formatter, path: &[ServerName]) -> Result {
    if path.is_empty() {
        return Ok(());
    }
    out.write_str("<path>")?;
    path.iter().try_for_each(|source| write!(out, r#"<via source="{source}"/>"#))?;
    out.write_str("</path>")
}

impl Display for Response {
    fn fmt(&self, out: &mut Formatter) -> Result {
        match self {
            Self::Answer(answer) => write_answer(out, answer),
            Self::Errors(errors) => {
                open_root(out, "errors")?;
                write_exceptions(out, errors)?;
                writeln!(out, "</errors>")
            }
            Self::Redirect { target, source } => {
                open_root(out, "redirect")?;
                writeln!(out, r#" target="{target}" source="{source}"/>"#)
            }
        }
    }
}

fn write_answer(
    out: &mut Formatter,
    Answer { content, warnings, path, location_used }: &Answer,
) -> Result {
    let (root, has_location) = match content {
        Content::Mappings(..) => ("findServiceResponse", true),
        Content::ServicesAtLocation(_) => ("listServicesByLocationResponse", true),
        Content::Services(_) => ("listServicesResponse", false),
        Content::Boundary(_) => ("getServiceBoundaryResponse", false),
    };
    open_root(out, root)?;
    out.write_str(">\n")?;
    match content {
        Content::Mappings(mappings, validation) => {
            mappings.iter().try_for_each(|mapping| write_mapping(out, mapping))?;
            validation.iter().try_for_each(|validation| write_validation(out, validation))?;
        }
        Content::ServicesAtLocation(services) | Content::Services(services) => {
            let urns: Vec<_> = services.iter().map(ServiceUrn::to_string).collect();
            writeln!(out, "<serviceList>{}</serviceList>", urns.join(" "))?;
        }
        Content::Boundary(shapes) => write_shapes(out, shapes)?,
    }
    for from_one_server in warnings {
        out.write_str("<warnings")?;
        write_exceptions(out, from_one_server)?;
        out.write_str("</warnings>\n")?;
    }
    write_path(out, path)?;
    if let Some(id) = location_used.as_ref().filter(|_| has_location) {
        write!(out, r#"<locationUsed id="{}"/>"#, Escaped(id))?;
    }
    writeln!(out, "\n</{root}>")
}

fn write_mapping(out: &mut Formatter, mapping: &Mapping) -> Result {
    let Mapping { source, source_id, last_updated, .. } = mapping;
    let expires = match mapping.expires {
        Expiry::At(time) => format!("{time:.0}"),
        Expiry::NoCache => "NO-CACHE".into(),
        Expiry::Never => "NO-EXPIRATION".into(),
    };
    write!(
        out,
        r#"<mapping expires="{expires}" lastUpdated="{last_updated:.0}" source="{source}""#
    )?;
    write!(out, r#" sourceId="{}">"#, Escaped(source_id))?;
    for (name, language) in &mapping.names {
        write!(
            out,
            r#"<displayName xml:lang="{}">{}</displayName>"#,
            Escaped(language),
            Escaped(name)
        )?;
    }
    write_service(out, Some(&mapping.service))?;
    match &mapping.boundary {
        Some(Boundary::Value(shapes)) => write_shapes(out, shapes)?,
        Some(Boundary::Reference { source, key }) => {
            write!(out, r#"<serviceBoundaryReference source="{source}" key="{}"/>"#, Escaped(key))?
        }
        None => {}
    }
    mapping.uris.iter().try_for_each(|uri| write!(out, "<uri>{}</uri>", Escaped(uri)))?;
    if let Some(number) = &mapping.service_number {
        write!(out, "<serviceNumber>{}</serviceNumber>", Escaped(number))?;
    }
    out.write_str("</mapping>\n")
}

/// Geodetic shapes add up within one element (§5.5), and civic ones across several (§12.3).
fn write_shapes(out: &mut Formatter, shapes: &[Location]) -> Result {
    for group in shapes.chunk_by(|first, _| profile_of(first) != CIVIC) {
        write!(out, r#"<serviceBoundary profile="{}">"#, profile_of(&group[0]))?;
        group.iter().try_for_each(|shape| shape.fmt(out))?;
        out.write_str("</serviceBoundary>")?;
    }
    Ok(())
}

fn write_validation(
    out: &mut Formatter,
    Validation { valid, invalid, unchecked }: &Validation,
) -> Result {
    out.write_str("<locationValidation>")?;
    for (name, elements) in [("valid", valid), ("invalid", invalid), ("unchecked", unchecked)] {
        if !elements.is_empty() {
            write!(out, "<{name}>{}</{name}>", elements.join(" "))?;
        }
    }
    out.write_str("</locationValidation>\n")
}

/// From within the start tag on.
fn write_exceptions(out: &mut Formatter, Exceptions { source, list }: &Exceptions) -> Result {
    write!(out, r#" source="{source}">"#)?;
    for exception in list {
        write!(out, "<{}", exception.kind.element())?;
        if let Kind::LocationProfileUnrecognized(profiles) = &exception.kind {
            write!(out, r#" unsupportedProfiles="{}""#, Escaped(profiles))?;
        }
        write!(out, r#" message="{}" xml:lang="en"/>"#, Escaped(&collapse(&exception.message)))?;
    }
    Ok(())
}
