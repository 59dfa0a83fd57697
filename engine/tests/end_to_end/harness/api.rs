//! Calls the operators' API as a script would, and picks values out of its JSON replies.

use base64::Engine;
use simd_json::OwnedValue;
use simd_json::prelude::*;

use super::{Page, Server, eventually};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub text: String,
}

impl Reply {
    /// The value at a path like `alerts/0/id`, as JSON, but a string without its quotes.
    #[track_caller]
    pub fn at(&self, path: &str) -> String {
        let whole: OwnedValue =
            simd_json::to_owned_value(&mut self.text.clone().into_bytes()).unwrap();
        let found = path.split('/').try_fold(&whole, |value, step| {
            step.parse().map_or_else(|_| value.get(step), |index: usize| value.get_idx(index))
        });
        let found = found.unwrap_or_else(|| panic!("no {path} in {self:?}"));
        found.as_str().map_or_else(|| found.encode(), String::from)
    }

    #[track_caller]
    pub fn is_refusal(&self, status: u16, cause: &str) {
        assert!(self.status == status && self.at("detail").contains(cause), "{self:?}");
    }
}

impl Server {
    /// Waits until a problem with this text is shown to the operator `eve`.
    #[track_caller]
    pub fn expect_problem(&self, text: &str) {
        eventually(|| self.problems().contains(text).then_some(()));
    }

    #[track_caller]
    pub fn expect_no_problems(&self) {
        eventually(|| (self.problems() == "[]").then_some(()));
    }

    fn problems(&self) -> String {
        self.api("eve:x", "GET status", "").at("problems")
    }

    /// `login` is `name:password` or a token, and `request` like `GET alerts`.
    pub fn api(&self, login: &str, request: &str, body: &str) -> Reply {
        let proof = match login.contains(':') {
            true => format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(login)),
            false => format!("Bearer {login}"),
        };
        let kind = if body.starts_with('<') { "cap+xml" } else { "json" };
        let headers = format!("Authorization: {proof}\r\nContent-Type: application/{kind}\r\n");
        let request = request.replacen(' ', " /api/v1/", 1);
        let page =
            Page::fetch(&self.logged("admin on http://"), &request, &headers, body.as_bytes());
        Reply { status: page.status, text: page.text().into() }
    }
}
