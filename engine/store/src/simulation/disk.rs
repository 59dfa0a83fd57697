//! A disk that tears, reorders, fails and stalls, as Linux and its file systems allow.
//!
//! The real files stand for the page cache, and this keeps what has reached the disk. At a power cut,
//! each unsynced block, length and name has reached it or not, by chance. A sync that fails marks its
//! blocks clean all the same. A file's first sync also keeps its name, as on ext4, XFS and Btrfs.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Weak};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

const BLOCK: u64 = 4096;

static DISKS: Mutex<Vec<Weak<Disk>>> = Mutex::new(Vec::new());

thread_local! {
    pub static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// The simulation's own reads and writes go straight to the kernel.
pub fn unobserved<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_INSIDE.replace(true);
    let outcome = work();
    IS_INSIDE.set(before);
    outcome
}

pub struct Disk {
    folder: TempDir,
    state: Mutex<State>,
    resumed: Condvar,
}

#[derive(Default)]
pub struct Faults {
    /// The chance that a sync fails. A write fails a tenth as often.
    pub failures: f64,
    /// The power is cut at the start of this sync, counted from now.
    pub syncs_until_cut: Option<u32>,
    /// Syncs of fjall's tables do not return.
    pub stalls_flushes: bool,
}

struct State {
    random: StdRng,
    faults: Faults,
    /// By their inodes.
    nodes: HashMap<u64, Node>,
    /// What the disk held when the power went.
    remains: Option<TempDir>,
}

/// What the disk has of one file or folder.
struct Node {
    /// Keeps a deleted file readable, and its inode from being used again.
    cache: File,
    has_been_named: bool,
    length: u64,
    blocks: BTreeMap<u64, Vec<u8>>,
    dirty: BTreeSet<u64>,
    names: BTreeMap<OsString, u64>,
}

impl Disk {
    /// All that is in the folder counts as synced.
    pub fn of(folder: TempDir, seed: u64) -> Arc<Self> {
        let (random, faults) = (StdRng::seed_from_u64(seed), Faults::default());
        let mut state = State { random, faults, nodes: HashMap::new(), remains: None };
        state.adopt(folder.path());
        let disk = Arc::new(Self { folder, state: Mutex::new(state), resumed: Condvar::new() });
        DISKS.lock().unwrap().push(Arc::downgrade(&disk));
        disk
    }

    pub fn holding(path: &Path) -> Option<Arc<Self>> {
        let disks: Vec<_> = DISKS.lock().unwrap().iter().filter_map(Weak::upgrade).collect();
        disks.into_iter().find(|disk| path.starts_with(disk.path()))
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
        self.resumed.notify_all();
    }

    /// The calls go on working after a cut, but nothing that they do counts.
    pub fn has_power(&self) -> bool {
        self.state().remains.is_none()
    }

    /// Cuts the power if it is still on, and gives what is left.
    pub fn remains(&self) -> TempDir {
        let mut state = self.state();
        unobserved(|| state.cut(self.path()));
        state.remains.take().unwrap()
    }

    /// Gives `None` for a write that fails. One that does not may be short.
    pub(super) fn write(
        &self,
        path: &Path,
        length: usize,
        write: impl FnOnce(usize) -> (isize, i64),
    ) -> Option<isize> {
        let mut state = self.state();
        let chance = state.faults.failures / 10.0;
        if state.random.random_bool(chance) {
            return None;
        }
        let is_short = state.random.random_bool(chance) && length as u64 > BLOCK;
        let (written, end) = write(if is_short { length.div_ceil(2) } else { length });
        if let Some(inode) = state.note(path).filter(|_| written > 0) {
            let (start, end) = (end as u64 - written as u64, end as u64);
            state.node(inode).dirty.extend(start / BLOCK..end.div_ceil(BLOCK));
        }
        Some(written)
    }

    /// Tells whether it has worked.
    pub(super) fn sync(&self, path: &Path) -> bool {
        let is_flush = path.parent().is_some_and(|folder| folder.ends_with("tables"));
        let is_stalled = |state: &mut State| is_flush && state.faults.stalls_flushes;
        let mut state = self.resumed.wait_while(self.state(), is_stalled).unwrap();
        match &mut state.faults.syncs_until_cut {
            Some(0) => state.cut(self.path()),
            Some(left) => *left -= 1,
            None => {}
        }
        let failures = state.faults.failures;
        let works = !state.random.random_bool(failures);
        state.sync(path, works);
        works
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    /// Gives no inode for what has been deleted.
    fn note(&mut self, path: &Path) -> Option<u64> {
        let cache = File::open(path).ok()?;
        let inode = cache.metadata().unwrap().ino();
        let (has_been_named, length, blocks, dirty, names) = Default::default();
        let node = Node { cache, has_been_named, length, blocks, dirty, names };
        self.nodes.entry(inode).or_insert(node);
        Some(inode)
    }

    fn node(&mut self, inode: u64) -> &mut Node {
        self.nodes.get_mut(&inode).unwrap()
    }

    fn adopt(&mut self, path: &Path) {
        let inode = self.note(path).unwrap();
        self.node(inode).has_been_named = true;
        if path.is_dir() {
            self.list(path).into_keys().for_each(|name| self.adopt(&path.join(name)));
        } else {
            self.node(inode).dirty.extend(0..path.metadata().unwrap().len().div_ceil(BLOCK));
        }
        self.sync(path, true);
    }

    fn list(&mut self, folder: &Path) -> BTreeMap<OsString, u64> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| Some((entry.file_name(), self.note(&entry.path())?))).collect()
    }

    fn sync(&mut self, path: &Path, works: bool) {
        let Some(inode) = self.note(path) else { return };
        for number in std::mem::take(&mut self.node(inode).dirty) {
            if works || self.random.random_bool(0.5) {
                let node = self.node(inode);
                node.blocks.insert(number, node.cached_block(number));
            }
        }
        if works {
            let (names, node) = (self.list(path), self.node(inode));
            (node.names, node.length) = (names, node.cache.metadata().unwrap().len());
            node.blocks.split_off(&node.length.div_ceil(BLOCK));
            self.keep_first_name(path, inode);
        }
    }

    fn keep_first_name(&mut self, path: &Path, inode: u64) {
        if !std::mem::replace(&mut self.node(inode).has_been_named, true)
            && let Some(folder) = self.note(path.parent().unwrap())
        {
            self.node(folder).names.insert(path.file_name().unwrap().into(), inode);
            self.keep_first_name(path.parent().unwrap(), folder);
        }
    }

    fn cut(&mut self, root: &Path) {
        if self.remains.is_none() {
            let (remains, inode) = (TempDir::new().unwrap(), self.note(root).unwrap());
            self.leave_folder(inode, remains.path());
            self.remains = Some(remains);
        }
    }

    fn leave_folder(&mut self, inode: u64, to: &Path) {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&self.node(inode).cache);
        let cached = self.list(&PathBuf::from(format!("/proc/self/fd/{descriptor}")));
        let synced = self.node(inode).names.clone();
        for name in cached.keys().chain(synced.keys()).collect::<BTreeSet<_>>() {
            let names = if self.random.random_bool(0.5) { &cached } else { &synced };
            let (Some(&inode), to) = (names.get(name), to.join(name)) else { continue };
            if self.node(inode).cache.metadata().unwrap().is_dir() {
                fs::create_dir(&to).unwrap();
                self.leave_folder(inode, &to);
            } else {
                self.leave_file(inode, &File::create(to).unwrap());
            }
        }
    }

    fn leave_file(&mut self, inode: u64, to: &File) {
        let (node, random) = (&self.nodes[&inode], &mut self.random);
        let put = |number: u64, block: &[u8]| to.write_all_at(block, number * BLOCK).unwrap();
        node.blocks.iter().for_each(|(&number, block)| put(number, block));
        // A batch with a single hole is the likeliest to pass for whole.
        let share = [0.5, 0.97, 1.0][random.random_range(0..3)];
        let written = node.dirty.iter().filter(|_| random.random_bool(share));
        written.for_each(|&number| put(number, &node.cached_block(number)));
        let cached = node.cache.metadata().unwrap().len();
        to.set_len(if random.random_bool(0.8) { cached } else { node.length }).unwrap();
    }
}

impl Node {
    fn cached_block(&self, number: u64) -> Vec<u8> {
        let mut block = vec![0; BLOCK as usize];
        let length = self.cache.read_at(&mut block, number * BLOCK).unwrap();
        block.truncate(length);
        block
    }
}
