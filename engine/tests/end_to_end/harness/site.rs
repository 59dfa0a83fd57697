//! A web server that stands in for somebody else's. A test sets its pages and reads the requests
//! that it got.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::IntoResponse;
use sha2::{Digest, Sha256};

#[derive(Clone)]
pub struct Visit {
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
    pub status: u16,
}

#[derive(Default)]
struct State {
    pages: HashMap<String, (u16, String)>,
    visits: Vec<Visit>,
}

pub struct Site {
    pub host: String,
    state: Arc<Mutex<State>>,
    _stop: tokio::sync::oneshot::Sender<()>,
}

impl Site {
    pub fn start() -> Self {
        let (socket, state) =
            (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<State>>::default());
        let (host, (stop, stopped), shared) = (
            socket.local_addr().unwrap().to_string(),
            tokio::sync::oneshot::channel(),
            Arc::clone(&state),
        );
        let serve = move |uri: Uri, headers: HeaderMap, body: String| async move {
            let mut state = shared.lock().unwrap();
            let (status, text) =
                state.pages.get(uri.path()).cloned().unwrap_or((404, String::new()));
            let tag = format!("\"{}\"", hex::encode(Sha256::digest(&text)));
            let is_known = status == 200
                && headers.get(header::IF_NONE_MATCH).is_some_and(|given| *given == tag);
            let status = if is_known { 304 } else { status };
            state.visits.push(Visit { path: uri.path().into(), headers, body, status });
            let location = (status == 302).then(|| [(header::LOCATION, text.clone())]);
            (StatusCode::from_u16(status).unwrap(), [(header::ETAG, tag)], location, text)
                .into_response()
        };
        std::thread::spawn(move || {
            socket.set_nonblocking(true).unwrap();
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(
                async {
                    tokio::spawn(
                        axum::serve(
                            tokio::net::TcpListener::from_std(socket).unwrap(),
                            axum::Router::new().fallback(serve),
                        )
                        .into_future(),
                    );
                    let _ = stopped.await;
                },
            )
        });
        Self { host, state, _stop: stop }
    }

    /// With 302, the text is where to go.
    pub fn set(&self, path: &str, status: u16, text: impl Into<String>) {
        self.state.lock().unwrap().pages.insert(path.into(), (status, text.into()));
    }

    pub fn visits(&self, path: &str) -> Vec<Visit> {
        self.state
            .lock()
            .unwrap()
            .visits
            .iter()
            .filter(|visit| visit.path == path)
            .cloned()
            .collect()
    }

    /// Waits until a page has been answered with this status so many times.
    #[track_caller]
    pub fn expect(&self, path: &str, status: u16, times: usize) -> Vec<Visit> {
        let fitting = || {
            self.visits(path).into_iter().filter(|visit| visit.status == status).collect::<Vec<_>>()
        };
        super::eventually(|| Some(fitting()).filter(|visits| visits.len() >= times))
    }
}
