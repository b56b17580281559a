//! What a simulated disk holds: for each file, what a read sees and what would outlast a power cut.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::backend::SEGMENT_DIR;

/// The unit that a power cut leaves either old or new.
const SECTOR_LEN: usize = 512;
/// The unit in which files take room.
const BLOCK_LEN: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct File {
    pub(super) seen: Arc<Vec<u8>>,
    /// `None` until the directory entry is durable.
    pub(super) durable: Option<Arc<Vec<u8>>>,
    pub(super) unflushed: Vec<(usize, Arc<[u8]>)>,
    hollow_bytes: u64,
}

/// What one disk holds. A clone is cheap, and shares nothing that can change.
#[derive(Clone, Default)]
pub struct Medium {
    pub(super) files: BTreeMap<Arc<str>, File>,
    /// Files whose removal is not durable yet.
    pub(super) removed: BTreeMap<Arc<str>, File>,
}

pub(super) fn in_blocks(len: usize) -> u64 {
    len.next_multiple_of(BLOCK_LEN) as u64
}

pub(super) fn overlay(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl File {
    pub(super) fn whole(bytes: Arc<Vec<u8>>) -> Self {
        Self {
            seen: bytes.clone(),
            durable: Some(bytes),
            unflushed: Vec::new(),
            hollow_bytes: 0,
        }
    }

    /// Each unflushed write is dropped, kept, cut short, or left with only some of its sectors.
    fn torn(&self, rng: &mut Rng) -> Arc<Vec<u8>> {
        let mut file = self.durable.clone().unwrap_or_default();
        for (offset, bytes) in &self.unflushed {
            let file = Arc::make_mut(&mut file);
            let first = offset / SECTOR_LEN;
            let last = (offset + bytes.len()).div_ceil(SECTOR_LEN);
            let fate = rng.u8(..5);
            let stop = rng.usize(first..=last);
            for sector in first..last {
                let by_chance = rng.bool();
                let is_kept = match fate {
                    0 => false,
                    1 => true,
                    2 => sector < stop,
                    3 => sector != stop,
                    _ => by_chance,
                };
                if is_kept {
                    let start = (sector * SECTOR_LEN).max(*offset);
                    let end = ((sector + 1) * SECTOR_LEN).min(offset + bytes.len());
                    overlay(file, start, &bytes[start - offset..end - offset]);
                }
            }
        }
        file
    }
}

impl Medium {
    /// What the disk might hold when the power comes back.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let temper = rng.u8(..4);
        let mut undone = Vec::new();
        for removal in &self.removed {
            if rng.bool() {
                undone.push(removal);
            }
        }
        let mut files = BTreeMap::new();
        for (name, file) in undone.into_iter().chain(&self.files) {
            let left = match temper {
                0 => file.durable.clone(),
                1 => Some(file.seen.clone()),
                _ => (file.durable.is_some() || rng.u8(..4) > 0).then(|| file.torn(rng)),
            };
            if let Some(bytes) = left {
                files.insert(name.clone(), File::whole(bytes));
            }
        }
        Self {
            files,
            removed: BTreeMap::new(),
        }
    }

    /// What the disk is sure to hold when the power comes back.
    pub fn durable(&self) -> Self {
        let flushed = self
            .files
            .iter()
            .filter_map(|(name, file)| Some((name.clone(), File::whole(file.durable.clone()?))));
        Self {
            files: flushed.collect(),
            removed: BTreeMap::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn used_bytes(&self) -> u64 {
        self.files.values().map(|file| file.seen.len() as u64).sum()
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.files
            .values()
            .map(|file| in_blocks(file.seen.len()).saturating_sub(file.hollow_bytes))
            .sum()
    }

    pub(super) fn hollow(&mut self, name: &str, range: Range<usize>) -> io::Result<()> {
        let file = self.files.get_mut(name).ok_or(io::ErrorKind::NotFound)?;
        let mut bytes = file.seen.clone();
        let end = range.end.min(bytes.len());
        let hole = &mut Arc::make_mut(&mut bytes)[range.start.min(end)..end];
        let freed = hole
            .chunks_exact(BLOCK_LEN)
            .filter(|block| block.iter().any(|byte| *byte != 0))
            .count();
        hole.fill(0);
        *file = File {
            hollow_bytes: file.hollow_bytes + (freed * BLOCK_LEN) as u64,
            ..File::whole(bytes)
        };
        Ok(())
    }

    pub fn segment_names(&self) -> Vec<String> {
        self.files
            .keys()
            .filter(|name| name.starts_with(SEGMENT_DIR))
            .map(ToString::to_string)
            .collect()
    }

    pub fn bytes(&self, name: &str) -> Option<Arc<Vec<u8>>> {
        self.files.get(name).map(|file| file.seen.clone())
    }

    /// Changes a file behind the pool's back.
    pub fn tamper(&mut self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes(name).expect("only a file that exists can be tampered with");
        change(Arc::make_mut(&mut bytes));
        self.files.insert(name.into(), File::whole(bytes));
    }

    /// Deletes a file behind the pool's back.
    pub fn lose(&mut self, name: &str) {
        self.files.remove(name);
    }
}
