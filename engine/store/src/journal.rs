//! Mends the end of fjall's journal before the database is opened.
//!
//! Each batch is synced before the next is written, so only the last can be in doubt. A power cut may
//! have torn it, and fjall refuses a batch with a hole in it. Or its sync may have failed, after which
//! Linux shows it whole from the cache but never writes it. So a torn batch is cut off, and the last
//! whole one is written again.

use std::fs::File;
use std::io::{BufReader, ErrorKind, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use capcast_records::Table;

const BATCH_START: u8 = 1;
const ITEM: u8 = 2;
const BATCH_END: u8 = 3;
const MAGIC: [u8; 4] = *b"FJL\x03";

/// Where a whole batch lies.
#[derive(Default)]
struct Batch {
    start: u64,
    end: u64,
    commit: Option<u64>,
}

/// Changes nothing if the journal ends before commit number `least`, which is known to be synced.
pub fn mend(database: &Path, least: u64) -> Result<()> {
    let Some(path) = newest(database)? else { return Ok(()) };
    let file = File::options().read(true).write(true).open(path)?;
    let (mut reader, mut last) = (BufReader::with_capacity(1 << 16, &file), Batch::default());
    while let Some(batch) = read_batch(&mut reader, last.end)? {
        last = batch;
    }
    if let Some(commits) = last.commit {
        ensure!(commits >= least, "it has only {commits} of its {least} commits");
    }
    let mut bytes = vec![0; (last.end - last.start) as usize];
    file.read_exact_at(&mut bytes, last.start)?;
    file.set_len(last.end)?;
    file.write_all_at(&bytes, last.start)?;
    Ok(file.sync_all()?)
}

fn newest(database: &Path) -> std::io::Result<Option<PathBuf>> {
    let mut journals = Vec::new();
    for entry in std::fs::read_dir(database)? {
        let path = entry?.path();
        let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jnl"));
        journals
            .extend(name.and_then(|name| name.parse::<u64>().ok()).map(|it| (it, path.clone())));
    }
    Ok(journals.into_iter().max().map(|(_, path)| path))
}

/// Gives `None` at the end, and for a batch that is not whole.
fn read_batch(reader: &mut BufReader<&File>, start: u64) -> std::io::Result<Option<Batch>> {
    match read_items(reader) {
        Ok(commit) => Ok(Some(Batch { start, end: reader.stream_position()?, commit })),
        Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::InvalidData) => {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// Gives the number of the commit, if the batch has it. All of fjall's numbers are little-endian.
fn read_items(reader: &mut impl Read) -> std::io::Result<Option<u64>> {
    let [tag, count @ ..] = take::<5>(reader)?;
    require(tag == BATCH_START)?;
    let _sequence_number = take::<8>(reader)?;
    let (mut hash, mut item, mut commit) = (xxhash_rust::xxh3::Xxh3::new(), Vec::new(), None);
    for _ in 0..u32::from_le_bytes(count) {
        // Between these lie its kind, its compression and its keyspace, and then its plain size.
        let head @ [tag, .., k0, k1, _, _, _, _, v0, v1, v2, v3] = take::<21>(reader)?;
        require(tag == ITEM)?;
        let key_bytes = usize::from(u16::from_le_bytes([k0, k1]));
        let bytes = key_bytes as u64 + u64::from(u32::from_le_bytes([v0, v1, v2, v3]));
        item.clear();
        require(reader.take(bytes).read_to_end(&mut item)? as u64 == bytes)?;
        hash.update(&head);
        hash.update(&item);
        if item[..key_bytes] == [Table::Commits as u8] {
            commit = item[key_bytes..].try_into().ok().map(u64::from_be_bytes);
        }
    }
    let [tag, checksum @ ..] = take::<9>(reader)?;
    require(tag == BATCH_END && u64::from_le_bytes(checksum) == hash.digest())?;
    require(take(reader)? == MAGIC).map(|()| commit)
}

fn take<const N: usize>(reader: &mut impl Read) -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

fn require(is_sound: bool) -> std::io::Result<()> {
    if is_sound { Ok(()) } else { Err(ErrorKind::InvalidData.into()) }
}
