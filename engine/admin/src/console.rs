//! Serves the console's pages and scripts.
//!
//! The files are built into the binary, so the console always matches its engine and needs no other
//! host. The only exception is a tile server, if the configuration names one.

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::State;
use axum::http::header;
use axum::routing::get;
use capcast_model::Live;
use serde::{Deserialize, Serialize};

use crate::Settings;

macro_rules! files {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_bytes!(concat!("../../console/", $path)))),*]
    };
}

const FILES: &[(&str, &[u8])] = files![
    "index.html",
    "icon.svg",
    "style.css",
    "src/alerts.js",
    "src/api.js",
    "src/audit.js",
    "src/cap.js",
    "src/compose.js",
    "src/decisions.js",
    "src/detail.js",
    "src/dialog.js",
    "src/dom.js",
    "src/health.js",
    "src/incidents.js",
    "src/main.js",
    "src/map.js",
    "src/preview.js",
    "src/progress.js",
    "src/reading.js",
    "src/sketch.js",
    "src/words.js",
    "vendor/countries.json.gz",
    "vendor/leaflet.css",
    "vendor/leaflet.js",
];

/// A server of map tiles, which operators' browsers fetch from.
#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Tiles {
    url: String,
    attribution: String,
    #[serde(skip)]
    origin: String,
}

impl Tiles {
    pub fn new(url: String, attribution: String) -> Result<Self> {
        let origin = url::Url::parse(&url).ok().map(|parsed| parsed.origin().ascii_serialization());
        let is_plain = |origin: &String| {
            origin.starts_with("http")
                && origin.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-[]".contains(c))
        };
        let origin = origin
            .filter(|origin| {
                is_plain(origin) && ["{z}", "{x}", "{y}"].iter().all(|part| url.contains(part))
            })
            .context(
                "console.tiles must be a URL like \"https://tiles.example/{z}/{x}/{y}.png\"",
            )?;
        Ok(Self { url, attribution, origin })
    }
}

pub fn routes(settings: Live<Settings>) -> Router {
    let add = |router: Router<Live<Settings>>, &(path, bytes): &(&'static str, &'static [u8])| {
        let (name, is_packed) = path.strip_suffix(".gz").map_or((path, false), |name| (name, true));
        let serve = move |State(settings): State<Live<Settings>>| async move {
            let headers = [
                (header::CONTENT_TYPE, media_type(name)),
                // A console that is older than its engine could mislead.
                (header::CACHE_CONTROL, "no-cache"),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::REFERRER_POLICY, "strict-origin"),
            ];
            let rules = [(
                header::CONTENT_SECURITY_POLICY,
                security_policy(settings.load().tiles.as_ref()),
            )];
            (headers, rules, is_packed.then_some([(header::CONTENT_ENCODING, "gzip")]), bytes)
        };
        router.route(&format!("/{}", name.trim_end_matches("index.html")), get(serve))
    };
    FILES.iter().fold(Router::new(), add).with_state(settings)
}

/// No inline script runs, nothing leaves for another host, and no other page can frame this one.
fn security_policy(tiles: Option<&Tiles>) -> String {
    format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
         img-src 'self' data: {}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        tiles.map_or("", |tiles| &tiles.origin)
    )
}

fn media_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/json",
    }
}
