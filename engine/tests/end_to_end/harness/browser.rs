//! Drives headless Chromium through WebDriver, by clicking and typing as a person would.

use std::process::Command;
use std::time::{Duration, Instant};

use base64::Engine;
use simd_json::prelude::*;
use simd_json::{OwnedValue, json};
use tempfile::TempDir;

use super::{Process, free_port, has_program};

const PATIENCE: Duration = Duration::from_secs(30);
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
const SCREENS: [(&str, u32, u32); 2] = [("narrow", 390, 844), ("wide", 1360, 850)];

pub struct Browser {
    session: String,
    agent: ureq::Agent,
    _driver: Process,
    _home: TempDir,
}

impl Browser {
    pub const ENTER: &str = "\u{e007}";
    pub const TAB: &str = "\u{e004}";
    pub const RIGHT: &str = "\u{e014}";
    pub const DOWN: &str = "\u{e015}";

    pub fn start() -> Option<Self> {
        has_program("chromedriver").then_some(())?;
        let (port, home) = (free_port(), TempDir::new().unwrap());
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("HOME", home.path()).env("TMPDIR", home.path());
        let mut driver = Process::start(&mut command);
        driver.expect("started successfully", 1);
        let settings = ureq::Agent::config_builder().proxy(None).http_status_as_error(false);
        let agent = settings.timeout_global(Some(PATIENCE * 2)).build().into();
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { session, agent, _driver: driver, _home: home };

        // No name resolves, so the console is shown to work with no internet.
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--no-proxy-server",
            "--ignore-certificate-errors",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium has no sandbox for root.
        arguments.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({ "goog:chromeOptions": { "args": arguments }, "goog:loggingPrefs": { "browser": "WARNING" } });
        let made = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } })).unwrap();
        browser.session += &format!("/{}", made.get_str("sessionId").unwrap());
        browser.resize(SCREENS[1]);
        Some(browser)
    }

    fn post(&self, path: &str, body: OwnedValue) -> Result<OwnedValue, String> {
        let mut response =
            self.agent.post(format!("{}{path}", self.session)).send(body.encode()).unwrap();
        let value = simd_json::to_owned_value(&mut response.body_mut().read_to_vec().unwrap())
            .unwrap()["value"]
            .clone();
        if response.status().is_success() { Ok(value) } else { Err(value["message"].to_string()) }
    }

    /// Tries again while the page is still changing.
    #[track_caller]
    fn insist(&self, what: &str, attempt: impl Fn() -> Result<OwnedValue, String>) {
        let deadline = Instant::now() + PATIENCE;
        while let Err(cause) = attempt() {
            assert!(
                Instant::now() < deadline,
                "{what}: {cause}\n{}\n{:?}",
                self.text(),
                self.complaints()
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    #[track_caller]
    fn act(&self, xpath: &str, action: &str, body: OwnedValue) {
        self.insist(xpath, || {
            let found = self.post("/element", json!({ "using": "xpath", "value": xpath }))?;
            self.post(
                &format!("/element/{}/{action}", found.get_str(ELEMENT).unwrap()),
                body.clone(),
            )
        });
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).unwrap();
    }

    pub fn evaluate(&self, expression: &str) -> String {
        let script = json!({ "script": format!("return String({expression})"), "args": [] });
        self.post("/execute/sync", script).map_or_else(|error| error, |value| value.to_string())
    }

    /// Waits until a JavaScript expression is true.
    #[track_caller]
    pub fn expect(&self, expression: &str) {
        self.insist(expression, || match self.evaluate(expression) {
            value if value == "true" => Ok(true.into()),
            value => Err(value),
        });
    }

    pub fn text(&self) -> String {
        self.evaluate("document.body.innerText")
    }

    #[track_caller]
    pub fn see(&self, text: &str) {
        self.expect(&format!("document.body.innerText.includes({})", json!(text).encode()));
    }

    /// The first button, link or label that has these words.
    #[track_caller]
    pub fn click(&self, words: &str) {
        let xpath = format!("//*[self::a or self::button or self::label][contains(., '{words}')]");
        self.act(&xpath, "click", json!({}));
    }

    #[track_caller]
    pub fn type_in(&self, name: &str, text: &str) {
        self.act(
            &format!("//*[@name='{name}' or @id='{name}' or @type='{name}']"),
            "value",
            json!({ "text": text }),
        );
    }

    /// So many pixels from its centre.
    pub fn click_map(&self, x: i32, y: i32) {
        let origin =
            self.post("/element", json!({ "using": "css selector", "value": "#map" })).unwrap();
        let steps = json!([{ "type": "pointerMove", "origin": origin, "x": x, "y": y }, { "type": "pointerDown", "button": 0 }, { "type": "pointerUp", "button": 0 }]);
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": steps }] }),
        )
        .unwrap();
    }

    /// Presses keys wherever the focus is.
    pub fn press(&self, keys: &str) {
        let stroke = |key: char| {
            ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key.to_string() }))
        };
        let steps: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keys", "actions": steps }] }),
        )
        .unwrap();
    }

    /// Scripts' errors, and breaches of the security policy. Failed requests are left out.
    pub fn complaints(&self) -> Vec<String> {
        let entries = self.post("/se/log", json!({ "type": "browser" })).unwrap();
        let entries = entries.as_array().unwrap().iter();
        entries
            .filter(|entry| entry["source"] != "network")
            .map(|entry| entry["message"].to_string())
            .collect()
    }

    fn resize(&self, (_, width, height): (&str, u32, u32)) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.post(
            "/goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": size }),
        )
        .unwrap();
    }

    /// Checks that the page has no errors, and fits a phone and a desk. Pictures of both go to the
    /// folder in `CAPCAST_SCREENSHOTS`, if that is set.
    #[track_caller]
    pub fn inspect(&self, name: &str) {
        for screen in SCREENS {
            self.resize(screen);
            self.expect(
                "document.documentElement.scrollWidth <= document.documentElement.clientWidth",
            );
            let Some(folder) = std::env::var_os("CAPCAST_SCREENSHOTS") else { continue };
            std::thread::sleep(Duration::from_millis(600));
            let picture = self
                .post("/goog/cdp/execute", json!({ "cmd": "Page.captureScreenshot", "params": {} }))
                .unwrap();
            let bytes =
                base64::engine::general_purpose::STANDARD.decode(picture.get_str("data").unwrap());
            std::fs::write(
                std::path::Path::new(&folder).join(format!("{name}-{}.png", screen.0)),
                bytes.unwrap(),
            )
            .unwrap();
        }
        assert_eq!(self.complaints(), [""; 0]);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.agent.delete(&self.session).call();
    }
}
