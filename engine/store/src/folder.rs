//! The store's folder: its format version, and the checks before its files are touched.
//!
//! Opening a database repairs it, which could destroy what a person might still rescue. So a copy
//! is read first, and a store that is damaged or from a newer release is left as it is.

use std::fs;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use capcast_records::Saved;

use crate::database::Database;
use crate::{Backlog, data_dir};

const FORMAT: u32 = 1;
const NEWER: u32 = FORMAT + 1;
/// Kept free, since fjall cannot go on after a write that fails; an eighth of a small disk.
const RESERVE_BYTES: u64 = 128 << 20;

/// Kept beside the database, and overwritten in place so that it needs no room on a full disk.
#[derive(Clone, Copy, Default)]
struct Marks {
    /// The database has at least this many commits. This tells damage in the journal from a last
    /// batch that a power cut has torn.
    commits: u64,
    /// How often the engine has been started.
    run: u32,
    /// Whether the last run wrote all that it had.
    is_closed: bool,
}

impl Marks {
    fn to_bytes(self) -> Vec<u8> {
        let fields =
            [&self.commits.to_be_bytes()[..], &self.run.to_be_bytes(), &[self.is_closed.into()]]
                .concat();
        let check = capcast_model::keys::Key::new(&[0; 16]).hash(&fields);
        [&fields[..], &check.to_be_bytes()].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (commits, rest) = bytes.split_first_chunk()?;
        let (run, rest) = rest.split_first_chunk()?;
        let marks = Self {
            commits: u64::from_be_bytes(*commits),
            run: u32::from_be_bytes(*run),
            is_closed: *rest.first()? == 1,
        };
        (marks.to_bytes() == bytes).then_some(marks)
    }
}

pub struct Folder {
    path: PathBuf,
    /// Opened again after a failure.
    database: Option<Database>,
    marks: Marks,
    marks_file: File,
    _lock: File,
}

impl Folder {
    /// Reads everything. A store that is newer or damaged is left as it is.
    pub fn open(data_dir: &Path) -> Result<(Self, Saved)> {
        let (lock, path) = (data_dir::lock(data_dir)?, data_dir.join("store"));
        if !path.try_exists().map_err(|error| explain(&path, &error.into()))? {
            create(&path)
                .with_context(|| format!("cannot make the store in {}", data_dir.display()))?;
        }
        let version = fs::read(path.join("format"))
            .map(|text| String::from_utf8_lossy(&text).trim().parse::<u32>().ok());
        if let Ok(Some(newer @ NEWER..)) = version {
            bail!(
                "{} has format {newer}, and this capcast knows only up to {FORMAT}; use a newer one. Nothing was changed",
                path.display()
            );
        }
        let read = version.context("its format file cannot be read").and_then(|version| {
            ensure!(version == Some(FORMAT), "its format file names no format");
            read(&path)
        });
        let (marks, mut saved) = read.map_err(|error| explain(&path, &error))?;
        let marks_file = File::options().write(true).open(path.join("marks"));
        let marks_file = marks_file.map_err(|error| explain(&path, &error.into()))?;
        let mut folder = Self {
            path,
            database: None,
            marks: Marks { run: saved.run, is_closed: false, ..marks },
            marks_file,
            _lock: lock,
        };
        // Until it is opened, the last commit that was read may be only in the cache.
        let pages = folder.database().map(|database| database.pages());
        saved.pages = pages.map_err(|error| explain(&folder.path, &error))?;
        folder
            .write_marks()
            .and_then(|()| folder.marks_file.sync_data())
            // For the store's own name, whichever start has made it.
            .and_then(|()| File::open(data_dir)?.sync_all())
            .context("cannot write to the store")?;
        Ok((folder, saved))
    }

    fn database(&mut self) -> Result<&mut Database> {
        let open = || Database::open(&self.path.join("db"), self.marks.commits);
        let database = self.database.take().map_or_else(open, Ok)?;
        Ok(self.database.insert(database))
    }

    /// After a failure nothing is known of the files, so the database is opened afresh for the next.
    pub(crate) fn change(
        &mut self,
        change: impl FnOnce(&mut Database) -> Result<()>,
    ) -> Result<()> {
        change(self.database()?).inspect_err(|_| self.database = None)
    }

    pub(crate) fn has_room_for(&self, bytes: usize) -> Result<bool> {
        let space = nix::sys::statvfs::statvfs(&self.path)?;
        let [free, total] =
            [space.blocks_available(), space.blocks()].map(|blocks| blocks * space.fragment_size());
        Ok(total == 0 || free > RESERVE_BYTES.min(total / 8) + bytes as u64)
    }

    pub(crate) fn commit(&mut self, backlog: &Backlog) -> Result<()> {
        ensure!(self.has_room_for(backlog.bytes)?, "the disk is full");
        let number = self.marks.commits + 1;
        self.change(|database| database.commit(backlog, number))?;
        self.marks.commits += 1;
        // A mark that lags behind is still true, so it needs no sync, and its failure undoes nothing.
        drop(self.write_marks());
        Ok(())
    }

    /// Notes that nothing was left unwritten.
    pub(crate) fn close(mut self) {
        self.marks.is_closed = true;
        if let Err(error) = self.write_marks().and_then(|()| self.marks_file.sync_data()) {
            tracing::warn!(%error, "the next start will take this stop for a crash");
        }
    }

    fn write_marks(&self) -> std::io::Result<()> {
        self.marks_file.write_all_at(&self.marks.to_bytes(), 0)
    }
}

/// Only what is wrong with the content is damage. The store may be sound if the system refuses.
fn explain(path: &Path, error: &anyhow::Error) -> anyhow::Error {
    let refusals = error.chain().filter_map(|cause| cause.downcast_ref::<std::io::Error>());
    let mut refusals = refusals.filter(|it| it.raw_os_error().is_some()).map(std::io::Error::kind);
    let path = path.display();
    match refusals.next() {
        Some(ErrorKind::PermissionDenied) => anyhow!(
            "this user may not use the store in {path} ({error:#}). Run the engine as the user who owns that folder, or give it and all in it to this one"
        ),
        None | Some(ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory) => {
            anyhow!(
                "the store in {path} is damaged ({error:#}). Nothing was changed. Restore it from a backup, or move it away to start empty"
            )
        }
        Some(_) => anyhow!(
            "the store in {path} cannot be opened ({error:#}). It may well be sound: remove that cause, and start again"
        ),
    }
}

/// Whole or not at all, so that a crash during the first start leaves nothing damaged.
fn create(path: &Path) -> Result<()> {
    let draft = fresh_sibling(path)?;
    Database::create(&draft.join("db"))?;
    for (name, content) in [
        ("format", format!("{FORMAT}\n").into_bytes()),
        ("marks", Marks { is_closed: true, ..Marks::default() }.to_bytes()),
    ] {
        fs::write(draft.join(name), content)?;
        File::open(draft.join(name))?.sync_all()?;
    }
    File::open(&draft)?.sync_all()?;
    Ok(fs::rename(&draft, path)?)
}

fn fresh_sibling(path: &Path) -> std::io::Result<PathBuf> {
    let sibling = path.with_extension("scratch");
    if sibling.exists() {
        fs::remove_dir_all(&sibling)?;
    }
    fs::create_dir(&sibling).map(|()| sibling)
}

/// Opening a database repairs it, so a copy is read. With no room for one, the original has to do.
fn read(path: &Path) -> Result<(Marks, Saved)> {
    let marks = fs::read(path.join("marks")).context("its marks file cannot be read")?;
    let marks = Marks::from_bytes(&marks).context("its marks file is garbled")?;
    let original = path.join("db");
    ensure!(original.join("version").try_exists()?, "its database is missing");
    let mut saved = Saved::new(marks.run + 1, marks.is_closed);
    let mut read = |path: &Path| {
        let database = Database::open(path, marks.commits)?;
        database.read(&mut saved).and_then(|()| database.commits())
    };
    let commits = match fresh_sibling(path).and_then(|it| copy_tree(&original, &it).map(|()| it)) {
        Ok(copy) => read(&copy),
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            let _ = fs::remove_dir_all(path.with_extension("scratch"));
            read(&original)
        }
        Err(error) => Err(anyhow!(error).context("it cannot be copied for a check")),
    };
    let _ = fs::remove_dir_all(path.with_extension("scratch"));
    Ok((Marks { commits: commits?, ..marks }, saved))
}

/// Tables and blobs never change once they are written, so they are linked and take no room.
fn copy_tree(from: &Path, to: &Path) -> std::io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        if entry.file_type()?.is_dir() {
            fs::create_dir(&target).and_then(|()| copy_tree(&source, &target))?;
        } else if !(from.ends_with("tables") || from.ends_with("blobs"))
            || fs::hard_link(&source, &target).is_err()
        {
            fs::copy(&source, &target)?;
        }
    }
    Ok(())
}
