//! Keeps a disposable copy of tree nodes on a fast disk. It is read and written on threads of its own, so a disk that
//! is slow, full, hung or gone costs only time. The shards always have every node too.

mod store;
mod table;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use self::store::Store;
use self::table::Table;
use super::address::BlockRef;
use super::table::Entry;
use super::{Blocks, Part};
use crate::backend::disk::Threading;
use crate::backend::workers::{Workers, stall};
use crate::error::{Dismiss, Result};
use crate::ids::SegmentId;
use crate::shards::set::ShardSet;
use crate::text;

/// A read that takes longer is given up, and no other is tried until it has ended.
const READ_TIME: Duration = Duration::from_millis(250);
/// How long opening the cache, or its last writes, may hold a mount or an unmount up.
const PARTING_TIME: Duration = Duration::from_secs(3);
/// The writes that may wait. A node beyond them is left out, until it is next read from the shards.
const QUEUE_BYTES: usize = 32 << 20;
/// What a job in the queue costs besides its node.
const JOB_BYTES: usize = 256;
const READ_THREADS: usize = 4;

/// Where the cache is, and the most that it may take there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CacheDir {
    pub dir: PathBuf,
    pub limit_bytes: u64,
}

pub(super) struct NodeCache {
    shared: Arc<Shared>,
    readers: Workers,
    writer: Workers,
    /// The checks under way that must see what the shards hold.
    bypasses: AtomicUsize,
}

struct Shared {
    store: Store,
    queued_bytes: AtomicUsize,
    /// A read has been given up.
    is_stuck: AtomicBool,
    has_complained: AtomicBool,
}

/// Has nodes read from the shards until it is dropped.
#[must_use]
pub struct Bypass<'a>(Option<&'a NodeCache>);

impl Drop for Bypass<'_> {
    fn drop(&mut self) {
        if let Some(cache) = self.0 {
            cache.bypasses.fetch_sub(1, SeqCst);
        }
    }
}

/// Runs a job, and returns its outcome if that comes within `limit`.
fn within<T: Send + 'static>(
    limit: Duration,
    workers: &Workers,
    job: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, reply) = crossbeam_channel::bounded(1);
    workers.run(move || sender.send(job()).ignore_because("the node cache has been given up on"));
    if reply.is_empty() {
        stall();
    }
    reply
        .recv_timeout(limit)
        .ok_because("the pool goes on without the node cache")
}

impl NodeCache {
    /// `None` if the place cannot be used, which is logged.
    pub fn open(place: &CacheDir, set: &ShardSet) -> Option<Self> {
        let (read_threads, write_threads) = match set.transport().threading {
            Threading::OwnThreads => (READ_THREADS, 1),
            Threading::InCaller => (0, 0),
        };
        let writer = Workers::new("cache-write", write_threads);
        let CacheDir { dir, limit_bytes } = place.clone();
        let keys = set.keys().clone();
        let pool = set.pool_id();
        let opened = within(PARTING_TIME, &writer, move || {
            Table::open(&dir, limit_bytes, keys, pool)
        });
        let table = match opened.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())) {
            Ok(table) => table,
            Err(error) => {
                log::warn!("going on without the cache in {}: {error}", text::show(&place.dir));
                return None;
            }
        };
        let shared = Shared {
            store: Store {
                table,
                keys: set.keys().clone(),
            },
            queued_bytes: AtomicUsize::new(0),
            is_stuck: AtomicBool::new(false),
            has_complained: AtomicBool::new(false),
        };
        Some(Self {
            shared: Arc::new(shared),
            readers: Workers::new("cache-read", read_threads),
            writer,
            bypasses: AtomicUsize::new(0),
        })
    }

    fn get(&self, segment: SegmentId, block: BlockRef) -> Option<Vec<u8>> {
        if self.bypasses.load(SeqCst) > 0 || self.shared.is_stuck.load(SeqCst) {
            return None;
        }
        let shared = self.shared.clone();
        let found = within(READ_TIME, &self.readers, move || shared.store.get(segment, block));
        if found.is_none() && !self.shared.is_stuck.swap(true, SeqCst) {
            // The same read is made once more, and the cache is used again when that has ended.
            let shared = self.shared.clone();
            self.readers.run(move || {
                shared.store.get(segment, block);
                shared.is_stuck.store(false, SeqCst);
            });
        }
        found?
    }

    /// Queues a change, unless too many are waiting.
    fn change(&self, bytes: usize, job: impl FnOnce(&Store) -> io::Result<()> + Send + 'static) {
        let shared = self.shared.clone();
        if shared.queued_bytes.load(SeqCst) > QUEUE_BYTES {
            return;
        }
        shared.queued_bytes.fetch_add(bytes + JOB_BYTES, SeqCst);
        self.writer.run(move || {
            if let Err(error) = job(&shared.store)
                && !shared.has_complained.swap(true, SeqCst)
            {
                log::warn!("cannot write to the cache directory, so some nodes will be read from the shards: {error}");
            }
            shared.queued_bytes.fetch_sub(bytes + JOB_BYTES, SeqCst);
        });
    }

    fn put(&self, segment: SegmentId, block: BlockRef, node: Vec<u8>) {
        self.change(node.capacity(), move |store| store.put(segment, block, node));
    }
}

impl Blocks {
    /// The node cache, if there is one, and the segment that holds a block now.
    fn cache_for(&self, block: BlockRef) -> Option<(&NodeCache, SegmentId)> {
        let cache = self.node_cache.as_ref()?;
        let log = self.log.lock();
        let segment = match log.writer_of(block.addr) {
            Some(open) => open.writer.segment.id,
            None => log.table.holding(block.addr)?.segment.id,
        };
        Some((cache, segment))
    }

    /// Stores a tree node as `append` does, and caches it.
    pub fn append_node(&self, node: Vec<u8>) -> Result<BlockRef> {
        let block = self.append(&node)?;
        if let Some((cache, segment)) = self.cache_for(block) {
            cache.put(segment, block, node);
        }
        Ok(block)
    }

    /// Reads a tree node from the cache, or else from the shards, and then caches it.
    pub fn read_node(&self, block: BlockRef) -> Result<Vec<u8>> {
        let cached = self.cache_for(block);
        if let Some((cache, segment)) = cached
            && let Some(node) = cache.get(segment, block)
        {
            return Ok(node);
        }
        let mut node = vec![0; block.len as usize];
        self.note_neighbour(block.range(), Part::Start);
        self.read(block.addr, &mut node)?;
        if let Some((cache, segment)) = cached {
            cache.put(segment, block, node.clone());
        }
        Ok(node)
    }

    /// Stops caching a node that is losing its last reference.
    pub fn forget_node(&self, block: BlockRef) {
        if let Some(cache) = &self.node_cache {
            cache.change(0, move |store| store.forget(block));
        }
    }

    /// Has the nodes of some segments serve for their copy.
    pub(super) fn note_copy(&self, copy: &Entry, originals: &[Arc<Entry>]) {
        if let Some(cache) = &self.node_cache {
            let copy = copy.segment.id;
            let originals = originals
                .iter()
                .map(|entry| (entry.segment.id, entry.start.0..entry.end.0))
                .collect();
            cache.change(0, move |store| store.note_copy(copy, originals));
        }
    }

    /// For a check that must not take a node for safe because the cache has it.
    pub fn bypass_node_cache(&self) -> Bypass<'_> {
        if let Some(cache) = &self.node_cache {
            cache.bypasses.fetch_add(1, SeqCst);
        }
        Bypass(self.node_cache.as_ref())
    }

    /// Waits a moment for the node cache's last writes.
    pub fn drain_node_cache(&self) {
        if let Some(cache) = &self.node_cache {
            within(PARTING_TIME, &cache.writer, || ());
        }
    }
}
