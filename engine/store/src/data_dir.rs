//! The folder in which the engine keeps what must outlast it.
//!
//! Two engines that wrote to one folder would damage it, so the first takes a lock that the kernel
//! releases when it ends.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

/// An engine that was killed holds its lock until the kernel has cleared it away.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// Makes the folder, and keeps other engines out of it for as long as the result lives.
pub fn lock(folder: &Path) -> Result<File> {
    let open = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        File::options().create(true).append(true).open(folder.join("lock"))
    };
    let (file, deadline) =
        (open().with_context(|| unwritable(folder))?, Instant::now() + LOCK_TIMEOUT);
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

/// The error for a folder that cannot be made or written.
pub fn unwritable(folder: &Path) -> String {
    format!(
        "cannot write to {}; set data_dir to a folder that this user may write",
        folder.display()
    )
}
