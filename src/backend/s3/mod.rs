//! A shard under a prefix of an S3 bucket. A small file is one object, and a segment file is many immutable parts.
//! Nothing is acknowledged until the store has it and this writer is seen to hold the shard's lock still.

mod address;
mod bucket;
mod cache;
mod claimant;
mod client;
mod deadline;
mod fault;
mod fence;
mod layout;
mod probe;
mod request;
mod segment;
mod settings;
#[cfg(test)]
mod tests;
mod transport;

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

pub use address::Address;
use bucket::Bucket;
use cache::Cache;
use claimant::Claimant;
use deadline::{Contact, Deadline};
use fence::Fence;
use layout::{MAX_FILE_BYTES, PART_BYTES, Part, is_segment};
use segment::{CachedLength, MAX_PARTS, Segment};
use settings::{Environment, process_environment};

use crate::backend::{Backend, Claim, LABEL_FILES, Space};

/// The memory that a listing may take: about two million segment files.
const MAX_LISTING_BYTES: usize = 256 << 20;

/// Keeps a deadline within what an `Instant` can hold.
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// The longest that a release waits for each of its two requests. A lock that stays keeps out only other hosts.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// The address with what it takes from this process's environment written into it.
pub fn pin(address: &Address) -> Result<Address, String> {
    settings::pin(address, &process_environment)
}

/// A shard in an S3-compatible store.
pub struct S3Backend {
    address: Address,
    timeout: Duration,
    contact: Arc<Contact>,
    bucket: Bucket,
    fence: Fence,
    cache: Mutex<Cache>,
    /// The ETag of each small file as this writer last stored it.
    tags: Mutex<HashMap<String, String>>,
    /// A label has been seen here, so a prefix without one is no longer this shard.
    had_label: AtomicBool,
}

impl S3Backend {
    /// Reads no credentials and sends no request. The process must not fork afterwards.
    pub fn open(address: &Address, timeout: Duration) -> io::Result<Self> {
        Self::open_in(address, timeout, Box::new(process_environment))
    }

    fn open_in(address: &Address, timeout: Duration, environment: Box<Environment>) -> io::Result<Self> {
        let fence = Fence::new(address.fencing, settings::take_over(&environment));
        Ok(Self {
            address: address.clone(),
            timeout: timeout.min(MAX_TIMEOUT),
            contact: Arc::default(),
            bucket: Bucket::new(address, environment)?,
            fence,
            cache: Mutex::default(),
            tags: Mutex::default(),
            had_label: AtomicBool::new(false),
        })
    }

    fn deadline(&self) -> Deadline {
        Deadline::new(&self.contact, self.timeout)
    }

    /// Begins a change, which fails unless this is the shard's writer, and ends if the shard is released.
    fn begin_change(&self) -> io::Result<Deadline> {
        // In this order, a release either fails the check or calls the deadline off.
        let deadline = Deadline::for_change(&self.contact, self.timeout);
        self.fence.presume()?;
        Ok(deadline)
    }

    fn segment(&self, name: &str) -> io::Result<Arc<Segment>> {
        if !is_segment(name) {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                format!("{name} is not a segment file"),
            ));
        }
        Ok(self.cache.lock().segment(name))
    }

    /// Notes that the store has a small file.
    fn note_present(&self, name: &str) {
        if is_label(name) {
            self.had_label.store(true, SeqCst);
        }
    }

    /// Keeps a store that has come up without the shard's objects from passing as one absent file.
    fn explain(&self, error: io::Error, deadline: &Deadline) -> io::Error {
        if error.kind() != ErrorKind::NotFound || !self.had_label.load(SeqCst) {
            return error;
        }
        match self.bucket.list(LABEL_FILES[0], None, deadline) {
            Ok(page) if page.objects.iter().any(|(key, _)| is_label(key)) => error,
            Ok(_) => gone(),
            Err(failure) => failure,
        }
    }

    /// Waits for no other operation, and not at all for a store that is known to be down.
    fn unlock(&self) {
        self.contact.note_release();
        let renounced = self.fence.renounce();
        // Writes that were not flushed are lost. Changes are called off by now, so none is buffered after this.
        *self.cache.lock() = Cache::default();
        let Some(own) = renounced else { return };
        if let Err(error) = self.free_lock(own) {
            log::warn!("shard {} stays locked against other hosts: {error}", self.address);
        }
    }

    fn free_lock(&self, own: Claimant) -> io::Result<()> {
        if !self.contact.is_answering() {
            return Err(io::Error::other("the store does not answer"));
        }
        let deadline = Deadline::new(&self.contact, RELEASE_TIMEOUT.min(self.timeout / 2));
        self.fence.free(&self.bucket, own, &deadline)
    }
}

impl Backend for S3Backend {
    fn claim(&self, claim: Claim) -> io::Result<()> {
        let deadline = &Deadline::for_change(&self.contact, self.timeout);
        match claim {
            Claim::Peek => {
                self.contact.note_claim();
                return Ok(());
            }
            Claim::Read => self.fence.admit_reader(&self.bucket, deadline)?,
            Claim::Write => self.fence.acquire(&self.bucket, deadline)?,
        }
        self.contact.note_claim();
        // What was learnt before the claim may be out of date, and the failures of an outage have been reported.
        for (_, segment) in self.cache.lock().iter() {
            segment.forget_parts();
            if claim == Claim::Write {
                segment.forget_failure();
            }
        }
        Ok(())
    }

    fn release(&self) {
        self.unlock();
        log::info!("shard {}: S3 requests {}", self.address, self.bucket.counts());
    }

    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        let deadline = &self.deadline();
        match self.bucket.get(name, limit, deadline) {
            Ok(object) => {
                self.note_present(name);
                Ok(object.bytes.into())
            }
            // A place without a label can say so, and nothing more.
            Err(error) if is_label(name) => Err(error),
            Err(error) => Err(self.explain(error, deadline)),
        }
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let deadline = &self.begin_change()?;
        let known_tag = self.tags.lock().remove(name);
        let tag = self
            .fence
            .replace(&self.bucket, name, Bytes::copy_from_slice(bytes), known_tag, deadline)?;
        if let Some(tag) = tag {
            self.tags.lock().insert(name.to_owned(), tag);
        }
        self.note_present(name);
        Ok(())
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let cached_length = match self.fence.presume() {
            Ok(()) => CachedLength::Current,
            // This is not the shard's writer, which a read does not need to be.
            Err(_) => CachedLength::MayHaveGrown,
        };
        let deadline = &self.deadline();
        let outcome = self.segment(name)?.read(
            &self.bucket,
            offset.min(MAX_FILE_BYTES),
            buffer,
            cached_length,
            deadline,
        );
        outcome.map_err(|error| self.explain(error, deadline))
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let deadline = &self.begin_change()?;
        if offset.saturating_add(bytes.len() as u64) > MAX_FILE_BYTES {
            return Err(io::Error::new(
                ErrorKind::FileTooLarge,
                format!("{name} cannot reach offset {offset}"),
            ));
        }
        let segment = self.segment(name)?;
        let oldest = self.cache.lock().note_write(&segment);
        if let Some(oldest) = oldest {
            oldest.spill(&self.bucket, deadline)?;
        }
        // An empty write has no chunks, and still makes the file.
        if bytes.is_empty() {
            return segment.write(&self.bucket, offset, bytes, deadline);
        }
        let mut at = offset;
        for chunk in bytes.chunks(PART_BYTES as usize) {
            segment.write(&self.bucket, at, chunk, deadline)?;
            at += chunk.len() as u64;
        }
        Ok(())
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        let deadline = &self.begin_change()?;
        self.segment(name)?.flush(&self.bucket, deadline)?;
        // After the PUT, not before: a writer that takes over later than this is sure to list the part.
        self.fence.confirm(&self.bucket, deadline)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        // Buffered files first: one that is stored meanwhile then shows in the listing.
        let mut names: BTreeSet<String> = (self.cache.lock().iter())
            .filter(|(_, segment)| segment.has_buffered_writes())
            .map(|(name, _)| name.to_owned())
            .collect();
        let mut used_bytes = 0;
        let mut since_new_name = 0;
        self.bucket.list_all("", &self.deadline(), |key, size| {
            let name = Part::parse(key, size).map_or(key, |(file, _)| file);
            since_new_name += 1;
            if !fence::owns(key) && !names.contains(name) {
                names.insert(name.to_owned());
                used_bytes += name.len() + 2 * size_of::<String>();
                since_new_name = 0;
            }
            if used_bytes > MAX_LISTING_BYTES || since_new_name > 2 * MAX_PARTS {
                let why = "the store lists too many objects under the shard's prefix";
                return Err(io::Error::new(ErrorKind::InvalidData, why));
            }
            Ok(())
        })?;
        if self.had_label.load(SeqCst) && !names.iter().any(|name| is_label(name)) {
            return Err(gone());
        }
        Ok(names.into_iter().collect())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let deadline = &self.begin_change()?;
        self.fence.confirm(&self.bucket, deadline)?;
        if is_segment(name) {
            return self.segment(name)?.remove(&self.bucket, deadline);
        }
        self.tags.lock().remove(name);
        if is_label(name) {
            self.had_label.store(false, SeqCst);
        }
        self.bucket.delete(&[name.to_owned()], deadline)
    }

    fn space(&self) -> io::Result<Option<Space>> {
        Ok(None)
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn evict(&self, name: &str) {
        if let Some(segment) = self.cache.lock().find(name) {
            segment.forget_parts();
        }
    }

    fn settle(&self, name: &str) -> io::Result<()> {
        let deadline = &self.begin_change()?;
        self.segment(name)?
            .settle(&self.bucket, &self.fence, Instant::now() + self.timeout / 2, deadline)
    }
}

impl Drop for S3Backend {
    fn drop(&mut self) {
        self.unlock();
    }
}

impl fmt::Debug for S3Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "S3Backend({})", self.address)
    }
}

fn is_label(name: &str) -> bool {
    LABEL_FILES.contains(&name)
}

fn gone() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "its label has gone: was its prefix emptied?")
}
