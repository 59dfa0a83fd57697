//! Holds the store to its promises on a simulated disk.
//!
//! Commits go on while syncs and writes fail, the process is killed and the power is cut. Each time,
//! the store must open, with all that it had confirmed and with each further commit whole or not at
//! all. The seed fixes the faults, but not when fjall's worker runs.

mod calls;
mod disk;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use capcast_records::{Saved, Table, Write};
use disk::{Disk, Faults};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::database::Database;
use crate::{Backlog, Folder};

/// Values and pages are known by their numbers.
#[derive(Clone, Debug, Default, PartialEq)]
struct Content {
    values: BTreeMap<Vec<u8>, u64>,
    pages: Vec<u64>,
}

struct Run {
    seed: u64,
    random: StdRng,
    last_number: u64,
    /// After the last commit that was confirmed, and after each that was tried since.
    possible: Vec<Content>,
    /// The pages up to this one may have been dropped with their log.
    outdated: u64,
}

/// Its bytes follow from its number. It is also a page that can be read.
fn value(number: u64, length: usize) -> Vec<u8> {
    let filling = vec![number as u8 | 1; length];
    [&filling[..], &(length as u32).to_be_bytes(), &number.to_be_bytes(), b"p"].concat()
}

fn number_of(bytes: &[u8]) -> u64 {
    let (rest, &[.., a, b, c, d, e, f, g, h, _]) = bytes.split_last_chunk::<13>().unwrap();
    let number = u64::from_be_bytes([a, b, c, d, e, f, g, h]);
    assert!(bytes == value(number, rest.len()));
    number
}

impl Run {
    /// From one power cut to the next.
    fn live(&mut self, disk: &Disk) {
        let failures = [0.0, 0.01, 0.1][self.random.random_range(0..3)];
        let syncs_until_cut = Some(self.random.random_range(0..250));
        disk.set_faults(Faults { failures: failures / 10.0, syncs_until_cut, ..Faults::default() });
        while disk.has_power() {
            match Folder::open(disk.path()) {
                Ok(_) if !disk.has_power() => {}
                Ok((folder, saved)) => {
                    self.check(saved);
                    let syncs_until_cut = Some(self.random.random_range(0..150));
                    disk.set_faults(Faults { failures, syncs_until_cut, ..Faults::default() });
                    self.work(folder, disk);
                }
                Err(error) => {
                    let is_fault = failures > 0.0 && !error.to_string().contains("damaged");
                    assert!(is_fault, "seed {}: {error:#}", self.seed);
                }
            }
        }
    }

    /// Until the process is killed, or the power is cut.
    fn work(&mut self, mut folder: Folder, disk: &Disk) {
        let (mut backlog, mut log_began_after) = (Backlog::default(), None);
        while disk.has_power() && !self.random.random_bool(0.03) {
            self.add_writes(&mut backlog);
            if folder.commit(&backlog).is_err() || !disk.has_power() {
                if self.random.random_bool(0.3) {
                    return;
                }
                continue;
            }
            backlog = Backlog::default();
            self.possible.drain(..self.possible.len() - 1);
            if self.random.random_bool(0.1) {
                if let Some(last) = log_began_after.take() {
                    self.outdated = last;
                    drop(folder.change(Database::drop_old_logs));
                } else if folder.change(Database::begin_log).is_ok() {
                    log_began_after = Some(self.last_number);
                }
            }
        }
    }

    fn add_writes(&mut self, backlog: &mut Backlog) {
        let mut content = self.possible.last().unwrap().clone();
        // Some runs write enough for a second journal.
        let most = if self.seed.is_multiple_of(8) { 3 << 20 } else { 400 << 10 };
        for _ in 0..self.random.random_range(0..4) {
            self.last_number += 1;
            let key = Table::Bodies.key(&[0; 2].map(|_| self.random.random_range(0..4)));
            let most = [100, 10_000, most][self.random.random_range(0..3)];
            let bytes = value(self.last_number, self.random.random_range(0..most));
            backlog.add(match self.random.random_range(0..10) {
                0 => {
                    content.values.remove(&key);
                    Write::Delete(key)
                }
                1 => {
                    content.values.retain(|other, _| other[..2] != key[..2]);
                    Write::DeletePrefix(key[..2].to_vec())
                }
                2..6 => {
                    content.values.insert(key.clone(), self.last_number);
                    Write::Put(key, bytes)
                }
                _ => {
                    content.pages.push(self.last_number);
                    Write::Page(bytes)
                }
            });
        }
        self.possible.push(content);
    }

    /// What has been read once must never be lost either.
    fn check(&mut self, saved: Saved) {
        let values = saved.table(Table::Bodies);
        let values = values.map(|(key, value)| (Table::Bodies.key(key), number_of(value)));
        let pages = (saved.pages)().map(|page| number_of(&page.unwrap()));
        let mut found = Content { values: values.collect(), pages: pages.collect() };
        found.pages.reverse();
        let is_it = |it: &Content| {
            let dropped = it.pages.strip_suffix(&found.pages[..]);
            it.values == found.values
                && dropped.is_some_and(|pages| pages.iter().all(|&page| page <= self.outdated))
        };
        let Self { seed, possible, .. } = &self;
        assert!(possible.iter().any(is_it), "seed {seed}: {found:?} is none of {possible:?}");
        self.possible = vec![found];
    }
}

/// `CAPCAST_DISKS` multiplies the number of seeds, for a long run, which begins at `CAPCAST_SEED`.
#[test]
fn nothing_confirmed_is_lost_to_failed_syncs_kills_and_power_cuts() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    for seed in (setting("CAPCAST_SEED", 0)..).take(40 * setting("CAPCAST_DISKS", 1) as usize) {
        let (random, possible) = (StdRng::seed_from_u64(seed), vec![Content::default()]);
        let mut run = Run { seed, random, last_number: 0, possible, outdated: 0 };
        let mut folder = TempDir::new().unwrap();
        for _ in 0..3 {
            let disk = Disk::of(folder, run.random.random());
            run.live(&disk);
            folder = disk.remains();
        }
        run.check(Folder::open(folder.path()).unwrap_or_else(|it| panic!("seed {seed}: {it:#}")).1);
    }
}

fn commit_pages(folder: &mut Folder, count: usize, length: usize) -> anyhow::Result<()> {
    let backlog = Backlog { pages: vec![value(1, length)], ..Backlog::default() };
    (0..count).try_for_each(|_| folder.commit(&backlog))
}

#[test]
fn flushing_goes_on_after_one_flush_has_stalled_for_thousands_of_commits() {
    let disk = Disk::of(TempDir::new().unwrap(), 0);
    let mut folder = Folder::open(disk.path()).unwrap().0;
    disk.set_faults(Faults { stalls_flushes: true, ..Faults::default() });
    commit_pages(&mut folder, 10, 1 << 20).unwrap();
    commit_pages(&mut folder, 2000, 10).unwrap();
    disk.set_faults(Faults::default());
    commit_pages(&mut folder, 5000, 10).unwrap();
    commit_pages(&mut folder, 30, 1 << 20).unwrap();

    let flushed = || {
        let tables = std::fs::read_dir(disk.path().join("store/db/keyspaces/2/tables")).unwrap();
        tables.count()
    };
    let deadline = Instant::now() + Duration::from_secs(30);
    while flushed() < 4 {
        assert!(Instant::now() < deadline, "only {} tables were written", flushed());
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_commit_that_waits_for_a_flush_fails_with_it_and_the_next_works() {
    let disk = Disk::of(TempDir::new().unwrap(), 0);
    let mut folder = Folder::open(disk.path()).unwrap().0;
    disk.set_faults(Faults { stalls_flushes: true, ..Faults::default() });
    // This seals three memtables, which is when commits begin to wait.
    commit_pages(&mut folder, 4, 5 << 20).unwrap();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| commit_pages(&mut folder, 1, 10));
        disk.set_faults(Faults { failures: 1.0, ..Faults::default() });
        assert!(waiting.join().unwrap().is_err());
    });
    disk.set_faults(Faults::default());
    commit_pages(&mut folder, 1, 10).unwrap();
    drop(folder);
    assert_eq!((Folder::open(disk.remains().path()).unwrap().1.pages)().count(), 5);
}

#[test]
fn a_catalogue_that_was_half_overwritten_is_restored() {
    let data = TempDir::new().unwrap();
    let mut folder = Folder::open(data.path()).unwrap().0;
    commit_pages(&mut folder, 1, 10).unwrap();
    drop(folder);
    let database = data.path().join("store/db");
    crate::catalogue::keep_spare(&database).unwrap();
    let paths =
        std::fs::read_dir(database.join("keyspaces/0")).unwrap().map(|it| it.unwrap().path());
    let versions = paths.filter(|path| path.file_name().unwrap().as_encoded_bytes()[0] == b'v');
    versions.for_each(|path| std::fs::write(path, "half").unwrap());
    assert_eq!((Folder::open(data.path()).unwrap().1.pages)().count(), 1);
}
