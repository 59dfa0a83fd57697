//! The folder in which the engine keeps what must outlast it.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use capcast_client::options::password_in;

use crate::config::read;

const DIALOG_KEY: &str = "dialog.key";
/// An engine that was killed holds its lock until the kernel has cleared it away.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);

/// Makes the folder, and keeps other engines out of it for as long as the result lives.
pub fn lock(folder: &Path) -> Result<File> {
    let open = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        File::options().create(true).append(true).open(folder.join("lock"))
    };
    let (file, deadline) =
        (open().with_context(|| unwritable(folder))?, Instant::now() + LOCK_PATIENCE);
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(20))
            }
            Err(TryLockError::WouldBlock) => bail!(
                "another engine is using {}; stop it, or give this one another data_dir",
                folder.display()
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", folder.display()),
        }
    }
}

fn unwritable(folder: &Path) -> String {
    format!(
        "cannot write to {}; set data_dir to a folder that this user may write",
        folder.display()
    )
}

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
