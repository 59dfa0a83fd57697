//! Makes an engine's disk or name server hang on demand, by preloading the library in
//! `peers/stalls.c`.

use std::fs::File;
use std::process::Command;

use super::{BINARY, Process, Server, has_program};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/end_to_end/peers/stalls.c");

/// The calls return when this is dropped.
pub struct Stall {
    _lock: File,
}

impl Server {
    /// Starts it again so that [`stall`](Self::stall) works. Without a C compiler, the test is skipped.
    pub fn with_stalls(mut self) -> Option<Self> {
        has_program("cc").then_some(())?;
        let (folder, mut compile) = (self.folder.path().to_owned(), Command::new("cc"));
        compile.args(["-shared", "-fPIC", "-o", "stalls.so", SOURCE, "-ldl"]).current_dir(&folder);
        Process::start(&mut compile).ends_with(0);
        self.stop();
        let mut serve = Command::new(BINARY);
        serve.args(["serve", "--config", "capcast.toml"]).current_dir(&folder);
        self.process = Process::start(
            serve.env("LD_PRELOAD", folder.join("stalls.so")).env("STALLS", &folder),
        );
        self.process.expect(" ready ", 1);
        Some(self)
    }

    /// `calls` is `sync`, `write` or `read`, for the files under `path` in the data folder; or `dns`.
    pub fn stall(&self, calls: &str, path: &str) -> Stall {
        let start = self.folder.path().canonicalize().unwrap().join("data").join(path);
        let lock = File::open(self.file(calls, start.to_str().unwrap())).unwrap();
        lock.lock().unwrap();
        Stall { _lock: lock }
    }
}
