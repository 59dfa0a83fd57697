//! The store's folder: its format version, and the checks before its files are touched.
//!
//! Opening a database repairs it, which could destroy what a person might still rescue. So a copy
//! is read first, and a store that is damaged or from a newer release is left as it is.

use std::fs;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use capcast_records::{Saved, Table};

use crate::database::Database;
use crate::{Backlog, data_dir};

const FORMAT: u32 = 1;
/// Kept free, since fjall cannot go on after a write that fails; an eighth of a small disk.
const RESERVE_BYTES: u64 = 128 << 20;

/// Kept beside the database, and overwritten in place so that it needs no room on a full disk.
#[derive(Clone, Copy, Default)]
struct Marks {
    /// The database has at least this many commits. fjall takes damage in its journal for the end
    /// of the journal, and this is how that is noticed.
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
        if !path.exists() {
            create(&path)
                .with_context(|| format!("cannot make the store in {}", data_dir.display()))?;
        }
        let version = fs::read_to_string(path.join("format"))
            .ok()
            .and_then(|text| text.trim().parse::<u32>().ok());
        if let Some(newer) = version.filter(|&version| version > FORMAT) {
            bail!(
                "{} has format {newer}, and this capcast knows only up to {FORMAT}; use a newer one. Nothing was changed",
                path.display()
            );
        }
        let read = version
            .filter(|&version| version == FORMAT)
            .context("its format file is unreadable")
            .and_then(|_| read(&path));
        let (marks, mut saved) = read.map_err(|error| {
            anyhow!("the store in {} is damaged ({error:#}). Nothing was changed. Restore it from a backup, or move it away to start empty", path.display())
        })?;
        let marks_file = File::options().write(true).open(path.join("marks"))?;
        let mut folder = Self {
            path,
            database: None,
            marks: Marks { run: saved.run, is_closed: false, ..marks },
            marks_file,
            _lock: lock,
        };
        folder
            .write_marks()
            .and_then(|()| folder.marks_file.sync_data())
            .context("cannot write to the store")?;
        saved.pages = folder.database().context("cannot open the store")?.pages();
        Ok((folder, saved))
    }

    pub(crate) fn database(&mut self) -> Result<&mut Database> {
        let open = self.database.take().map_or_else(|| Database::open(&self.path.join("db")), Ok);
        Ok(self.database.insert(open?))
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
        self.database()?.commit(backlog, number).inspect_err(|_| self.database = None)?;
        self.marks.commits += 1;
        // It needs no sync: a mark that lags behind is still true.
        Ok(self.write_marks()?)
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
    fs::rename(&draft, path)?;
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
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
    let marks = Marks::from_bytes(&fs::read(path.join("marks"))?)
        .context("its marks file is unreadable")?;
    let original = path.join("db");
    ensure!(original.join("version").exists(), "its database is missing");
    let copy = fresh_sibling(path).and_then(|copy| copy_tree(&original, &copy).map(|()| copy));
    let mut saved = Saved::new(marks.run + 1, marks.is_closed);
    let outcome = Database::open(copy.as_ref().unwrap_or(&original))
        .and_then(|database| database.read(&mut saved));
    let _ = fs::remove_dir_all(path.with_extension("scratch"));
    outcome?;
    let commits = saved
        .table(Table::Commits)
        .next()
        .and_then(|(_, value)| value.try_into().ok())
        .map_or(0, u64::from_be_bytes);
    ensure!(commits >= marks.commits, "it has only {commits} of its {} commits", marks.commits);
    Ok((Marks { commits, ..marks }, saved))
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
