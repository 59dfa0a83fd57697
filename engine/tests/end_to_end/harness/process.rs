//! Runs child processes, waits for their output, and ends them when their test ends.

use std::fs::File;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

const PATIENCE: Duration = Duration::from_secs(30);

/// Whether a program is installed. If not, the test is skipped aloud, or in CI it fails.
pub fn has_program(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    is_available(name, std::env::split_paths(&path).any(|folder| folder.join(name).is_file()))
}

pub fn is_available(name: &str, is_found: bool) -> bool {
    assert!(is_found || std::env::var_os("CI").is_none(), "{name} is not available");
    if !is_found {
        // Past the test harness's capture, so that it is seen.
        let line = format!("SKIPPED: {name} is not available\n");
        std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
    }
    is_found
}

/// Waits until `look` finds something.
#[track_caller]
pub fn eventually<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub struct Process {
    child: Child,
    /// Standard output and standard error together.
    output: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let sink = || File::options().append(true).open(output.path()).unwrap();
        Self {
            child: command.stdin(Stdio::null()).stdout(sink()).stderr(sink()).spawn().unwrap(),
            output,
        }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap()).into_owned()
    }

    /// Waits until the output has `text` in it so many times, and gives the output.
    #[track_caller]
    pub fn expect(&mut self, text: &str, times: usize) -> String {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let (has_ended, output) = (self.child.try_wait().unwrap().is_some(), self.output());
            if output.matches(text).count() >= times {
                return output;
            }
            assert!(
                !has_ended && Instant::now() < deadline,
                "waited in vain for {text:?} in:\n{output}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn wait(&mut self) -> Option<ExitStatus> {
        let deadline = Instant::now() + PATIENCE;
        while self.child.try_wait().unwrap().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.child.try_wait().unwrap()
    }

    /// Waits for the process to end with this code, and gives its output.
    #[track_caller]
    pub fn ends_with(&mut self, code: i32) -> String {
        assert_eq!(self.wait().map(|status| status.code()), Some(Some(code)), "{}", self.output());
        self.output()
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.child.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
        }
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }
}

impl Drop for Process {
    /// Politely first, so that Kamailio takes its own children with it.
    fn drop(&mut self) {
        self.signal(Signal::SIGTERM);
        self.wait();
        self.kill();
    }
}
