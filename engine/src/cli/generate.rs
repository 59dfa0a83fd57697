//! `capcast generate` writes the man pages, a shell's completions, or the API's description.
//!
//! All three are made from the code, so they match the binary. The Debian package is built with it.

use std::path::PathBuf;

use anyhow::{Context, Result};
use capcast_admin::api;
use clap::CommandFactory;

use super::{Command, say};

#[derive(clap::Subcommand)]
pub enum What {
    /// Write a man page for capcast and for each of its commands
    Man {
        /// Where they go
        folder: PathBuf,
    },
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Print the OpenAPI description that the engine serves at /openapi.json
    Openapi,
}

pub fn run(what: &What) -> Result<()> {
    match what {
        What::Man { folder } => std::fs::create_dir_all(folder)
            .and_then(|()| clap_mangen::generate_to(Command::command(), folder))
            .with_context(|| format!("cannot write to {}", folder.display())),
        What::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Command::command(), "capcast", &mut script);
            Ok(say(String::from_utf8_lossy(&script).trim_end())?)
        }
        What::Openapi => Ok(say(api::description())?),
    }
}
