//! Guards the file from which fjall learns its keyspaces.
//!
//! fjall ignores a sync that fails while it compacts that catalogue, and then holds the version before
//! for the current one. Its next change overwrites the current version's file in place, and a fault at
//! that moment would lose the store. So a spare copy is made before each change.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

const SPARE: &str = "catalogue.spare";

/// Before a keyspace is made or deleted.
pub fn keep_spare(database: &Path) -> io::Result<()> {
    let (path, _) = current(database)?;
    write(&database.join(SPARE), &fs::read(path)?)
}

/// Before the database is opened.
pub fn mend(database: &Path) -> io::Result<()> {
    let spare = match fs::read(database.join(SPARE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        spare => spare?,
    };
    let (path, checksum) = current(database)?;
    if xxhash_rust::xxh3::xxh3_128(&spare) == checksum { write(&path, &spare) } else { Ok(()) }
}

/// The current version's file, and the checksum that it should have.
fn current(database: &Path) -> io::Result<(PathBuf, u128)> {
    let folder = database.join("keyspaces/0");
    let pointer = fs::read(folder.join("current"))?;
    let fields = pointer.split_first_chunk().and_then(|(id, rest)| Some((id, rest.first_chunk()?)));
    let (&id, &checksum) = fields.ok_or(ErrorKind::InvalidData)?;
    Ok((folder.join(format!("v{}", u64::from_le_bytes(id))), u128::from_le_bytes(checksum)))
}

/// It is cut to length last, so that a file which has these bytes already is never without them.
fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all(bytes)?;
    file.set_len(bytes.len() as u64)?;
    file.sync_all()
}
