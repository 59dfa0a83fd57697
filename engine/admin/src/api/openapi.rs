//! The API's OpenAPI description.
//!
//! It is made from the handlers and their types, so it cannot drift from them. The console's
//! scripts are type-checked against it.

use capcast_http::{Problem, problem};
use capcast_model::alert::Channel;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};

use super::{alerts, decisions, login, map, publishing, records, status};

#[derive(OpenApi)]
#[openapi(
    info(title = "capcast", description = "The operators' API. Times are in RFC 3339's form."),
    security(("password" = []), ("session" = [])),
    components(schemas(Problem, Channel)),
    paths(
        login::log_in, login::identity, login::log_out,
        status::status, status::nodes,
        publishing::publish, publishing::cancel,
        alerts::list, alerts::one, alerts::content, alerts::area, alerts::why,
        decisions::release, decisions::reject, decisions::stop,
        decisions::publishers, decisions::suspend, decisions::resume,
        records::incidents, records::audit,
        map::density, map::gazetteer,
    )
)]
struct Description;

pub fn description() -> String {
    let mut api = Description::openapi();
    let components = api.components.get_or_insert_default();
    for (name, scheme) in [("password", HttpAuthScheme::Basic), ("session", HttpAuthScheme::Bearer)]
    {
        components.add_security_scheme(name, SecurityScheme::Http(Http::new(scheme)));
    }
    let content = Content::new(Some(Ref::from_schema_name("Problem")));
    let refusal =
        ResponseBuilder::new().description("Refused").content(problem::MEDIA_TYPE, content).build();
    for (path, mut item) in std::mem::take(&mut api.paths.paths) {
        for operation in [&mut item.get, &mut item.post, &mut item.delete].into_iter().flatten() {
            operation.responses.responses.insert("default".into(), refusal.clone().into());
        }
        api.paths.paths.insert(format!("/api/v1{path}"), item);
    }
    api.to_pretty_json().expect("the description can be written")
}
