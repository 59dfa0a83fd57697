//! The secrets that the engine makes for itself at its first start: the key behind its dialog tags,
//! and the password of an engine that runs without a configuration.
//!
//! Each is a file that only its owner may read. It appears whole or not at all, so a crash cannot
//! leave half a key.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result};
use capcast_client::options::password_in;
use capcast_store::unwritable;

use crate::config::read;

const DIALOG_KEY: &str = "dialog.key";

/// The key behind our dialog tags, made at the first start.
pub fn dialog_key(folder: &Path) -> Result<[u8; 16]> {
    let (path, mut secret) = (folder.join(DIALOG_KEY), [0; 16]);
    hex::decode_to_slice(secret_in(&path)?, &mut secret).with_context(|| {
        format!("{} is damaged; restore it, or delete it to have a new one made", path.display())
    })?;
    Ok(secret)
}

/// The text of this file. If there is none, it is made with 32 random hexadecimal digits, whole
/// or not at all, and for its owner's eyes only.
pub fn secret_in(path: &Path) -> Result<String> {
    let folder = path.parent().unwrap_or(Path::new(""));
    let create = || -> std::io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{}", hex::encode(rand::random::<[u8; 16]>()))?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        File::open(folder)?.sync_all()
    };
    if !path.exists() {
        create().with_context(|| unwritable(folder))?;
    }
    Ok(password_in(&read(path)?))
}
