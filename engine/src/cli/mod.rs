//! The command line.
//!
//! Each command has a module with its options and a `run` function. An error is printed as one line
//! with its causes, and ends the process with status 1.

mod cancel;
mod check_config;
mod demo;
mod discover;
mod generate;
mod inspect;
mod logging;
mod places;
mod publish;
mod reading;
mod reloading;
mod report;
mod serve;
mod signals;
mod status;
mod table;
mod watch;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

/// Gets a CAP emergency alert to millions of SIP subscribers in seconds.
#[derive(Parser)]
#[command(name = "capcast", version)]
enum Command {
    /// Start an engine, subscribe a simulated crowd, warn it, and show who was reached how fast
    Demo(demo::Options),
    /// Run the engine
    Serve(serve::Options),
    /// Show how a running engine is, and how far its alerts have got
    Status(status::Options),
    /// Send an alert to a server
    Publish(publish::Options),
    /// Subscribe, and print alerts as they arrive
    Watch(watch::Options),
    /// Ask a LoST server who provides warnings for a place
    Discover(discover::Options),
    /// Send a sensor's report to an aggregator, or as an emergency call
    Report(report::Options),
    /// Call off an alert, for everyone who was sent it
    Cancel(cancel::Options),
    /// Show how the engine reads an alert, without sending it
    Inspect(inspect::Options),
    /// Check a configuration file, without starting anything
    CheckConfig(check_config::Options),
    /// Write the man pages, a shell's completions, or the API's description
    #[command(subcommand)]
    Generate(generate::What),
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(options) => demo::run(&options),
        Command::Serve(options) => serve::run(&options),
        Command::Status(options) => status::run(&options),
        Command::Generate(what) => generate::run(&what),
        Command::Publish(options) => publish::run(&options),
        Command::Watch(options) => watch::run(options),
        Command::Discover(options) => discover::run(options),
        Command::Report(options) => report::run(options),
        Command::Cancel(options) => cancel::run(&options),
        Command::Inspect(options) => inspect::run(&options),
        Command::CheckConfig(options) => check_config::run(&options),
    };
    let code = match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading our output, such as `head`, has had enough.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            logging::print(&format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    };
    logging::flush();
    code
}

/// Writes to standard output. Unlike `print!`, it does not panic when that is closed.
fn say(text: impl std::fmt::Display) -> std::io::Result<()> {
    use std::io::Write;
    writeln!(std::io::stdout().lock(), "{text}")
}
