//! Blocking requests for the objects under a shard's prefix, retried with backoff until a deadline.
//! Every request is safe to send twice, except that a repeated conditional PUT fails its own condition.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig, UpdateVersion};
use tokio::runtime::{Handle, Runtime};

use super::address::Address;
use super::settings::Settings;
use super::transport::{Counts, Fault, Transport};

const PARALLEL_REQUESTS: usize = 16;
const KEYS_PER_DELETE: usize = 1000;
const MAX_KEY_BYTES: usize = 1024;
const MAX_SMALL_FILE_BYTES: usize = 64 << 20;
/// A request that moves no more than this is presumed lost well before its deadline.
const QUICK_REQUEST_BYTES: usize = 256 << 10;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// What must be true of an object for a PUT to replace it.
#[derive(Clone, Debug)]
pub enum Condition {
    Always,
    Absent,
    Tagged(String),
}

/// The start of an object, and its ETag.
pub struct Object {
    pub bytes: Bytes,
    pub tag: Option<String>,
}

/// A range of an object, and the memory that receives it.
pub struct Fetch<'a> {
    pub key: String,
    pub offset: u64,
    pub target: &'a mut [u8],
}

/// One page of a listing.
pub struct Page {
    /// Keys and sizes.
    pub objects: Vec<(String, u64)>,
    pub next: Option<String>,
}

/// Whether a conditional PUT was turned down. S3 answers `If-Match` on an absent object with "no such key".
pub fn is_conflict(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound)
}

/// A shard's objects. Keys are relative to its prefix.
pub struct Bucket {
    store: AmazonS3,
    /// The same store, deleting one object to a request.
    store_without_bulk: AmazonS3,
    prefix: String,
    transport: Transport,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Bucket {
    pub fn new(address: &Address, settings: &Settings) -> io::Result<Self> {
        let transport = Transport::new(settings.endpoint.as_ref())?;
        // With a key given, `object_store` builds no other credential provider, so none can ask a metadata service.
        let mut builder = AmazonS3Builder::new()
            .with_access_key_id(settings.key_id.as_str())
            .with_secret_access_key(settings.secret_key.as_str())
            .with_bucket_name(&address.bucket)
            .with_region(&settings.region)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_http_connector(transport.clone());
        if let Some(token) = &settings.token {
            builder = builder.with_token(token.as_str());
        }
        if let Some(endpoint) = &settings.endpoint {
            builder = builder.with_endpoint(endpoint.as_str());
        }
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("s3").enable_all().build()?;
        Ok(Self {
            store: builder.clone().build().map_err(io::Error::other)?,
            store_without_bulk: builder.with_disable_bulk_delete(true).build().map_err(io::Error::other)?,
            prefix: address.prefix.clone(),
            transport,
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }

    pub fn counts(&self) -> &Counts {
        &self.transport.counts
    }

    /// Reads up to `limit` bytes from the start of an object. It is absent only if a listing agrees.
    pub fn get(&self, key: &str, limit: usize, deadline: Instant) -> io::Result<Object> {
        // A second round finds an object that was stored between the two requests.
        for _ in 0..2 {
            let range = 0..limit.clamp(1, MAX_SMALL_FILE_BYTES) as u64;
            let error = match self.handle.block_on(self.get_range(key, range, deadline)) {
                Ok(object) if limit > MAX_SMALL_FILE_BYTES && object.bytes.len() >= MAX_SMALL_FILE_BYTES => {
                    return Err(io::Error::new(ErrorKind::InvalidData, format!("{key} is too large")));
                }
                Ok(object) => {
                    return Ok(Object { bytes: object.bytes.slice(..limit.min(object.bytes.len())), ..object });
                }
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => error,
                Err(error) => return Err(error),
            };
            // Some stores say "no such key" of a missing bucket too. The listing then fails.
            let page = self.list(key, None, deadline)?;
            let size = page.objects.iter().find(|(listed, _)| listed == key).map(|(_, size)| *size);
            match (error.kind(), size) {
                (ErrorKind::NotFound, None) => return Err(error),
                (ErrorKind::UnexpectedEof, Some(0)) => {
                    return Ok(Object { bytes: Bytes::new(), tag: self.tag(key, deadline)? });
                }
                _ => {}
            }
        }
        Err(io::Error::new(ErrorKind::InvalidData, format!("the store's answer for {key} does not match its listing")))
    }

    /// The ETag of an object, or `None` if the object or its bucket is absent.
    pub fn tag(&self, key: &str, deadline: Instant) -> io::Result<Option<String>> {
        let path = self.path(key)?;
        match self.handle.block_on(retry("HEAD", key, 0, deadline, || self.store.head(&path))) {
            Ok(object) => Ok(object.e_tag),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Fills every target, in parallel. An object that is too short gives `UnexpectedEof`.
    pub fn fetch(&self, fetches: Vec<Fetch<'_>>, deadline: Instant) -> io::Result<()> {
        self.in_parallel(fetches.into_iter().map(|Fetch { key, offset, target }| async move {
            let object = self.get_range(&key, offset..offset + target.len() as u64, deadline).await?;
            if object.bytes.len() != target.len() {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, format!("{key} is not of its listed size")));
            }
            target.copy_from_slice(&object.bytes);
            Ok(())
        }))
    }

    /// Stores an object and returns its ETag. After a conflict, the winner may be this very call's first attempt.
    pub fn put(&self, key: &str, bytes: Bytes, condition: Condition, deadline: Instant) -> io::Result<Option<String>> {
        self.handle.block_on(self.put_one(key, bytes, condition, deadline))
    }

    /// Stores several objects in parallel.
    pub fn put_all(&self, objects: &[(String, Bytes)], deadline: Instant) -> io::Result<()> {
        self.in_parallel(objects.iter().map(|(key, bytes)| async move {
            self.put_one(key, bytes.clone(), Condition::Always, deadline).await.map(drop)
        }))
    }

    /// Lists one page of the objects whose keys start with `start`.
    pub fn list(&self, start: &str, page_token: Option<String>, deadline: Instant) -> io::Result<Page> {
        let prefix = format!("{}{start}", self.prefix);
        let options = PaginatedListOptions { page_token, ..PaginatedListOptions::default() };
        let request = || self.store.list_paginated(Some(prefix.as_str()).filter(|p| !p.is_empty()), options.clone());
        let page = self.handle.block_on(retry("LIST", &format!("{start}*"), 0, deadline, request))?;
        let next = page.page_token.filter(|token| !token.is_empty());
        if next.as_ref().is_some_and(|token| token.len() > 4 * MAX_KEY_BYTES || next == options.page_token) {
            return Err(io::Error::new(ErrorKind::InvalidData, "the store's listing does not advance"));
        }
        // This also drops the marker that a web console makes for the prefix's own folder.
        let objects = page.result.objects.iter().filter_map(|object| {
            let key = object.location.as_ref().strip_prefix(&self.prefix)?;
            (!key.is_empty() && key.len() <= MAX_KEY_BYTES).then(|| (key.to_owned(), object.size))
        });
        Ok(Page { objects: objects.collect(), next })
    }

    /// Deletes objects. An absent one is no error.
    pub fn delete(&self, keys: &[String], deadline: Instant) -> io::Result<()> {
        for batch in keys.chunks(KEYS_PER_DELETE) {
            // Not every store deletes in bulk, and single requests also say which object was refused and why.
            if batch.len() == 1 || self.delete_in_bulk(batch, deadline).is_err() {
                self.in_parallel(batch.iter().map(|key| self.delete_one(key, deadline)))?;
            }
        }
        Ok(())
    }

    fn delete_in_bulk(&self, keys: &[String], deadline: Instant) -> io::Result<()> {
        let paths = keys.iter().map(|key| self.path(key)).collect::<io::Result<Vec<_>>>()?;
        let request = || self.store.delete_stream(stream::iter(paths.clone()).map(Ok).boxed()).try_collect::<Vec<_>>();
        self.handle.block_on(retry("DELETE", "in bulk", 0, deadline, request)).map(drop)
    }

    async fn delete_one(&self, key: &str, deadline: Instant) -> io::Result<()> {
        let path = self.path(key)?;
        match retry("DELETE", key, 0, deadline, || self.store_without_bulk.delete(&path)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    async fn get_range(&self, key: &str, range: Range<u64>, deadline: Instant) -> io::Result<Object> {
        let path = self.path(key)?;
        let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
        let request = || async {
            let reply = self.store.get_opts(&path, options.clone()).await?;
            let tag = reply.meta.e_tag.clone();
            // `GetResult::bytes` would allocate by a length that the store chose.
            let mut chunks: Vec<Bytes> = reply.into_stream().try_collect().await?;
            let bytes = if chunks.len() > 1 { chunks.concat().into() } else { chunks.pop().unwrap_or_default() };
            Ok(Object { bytes, tag })
        };
        retry("GET", key, (range.end - range.start) as usize, deadline, request).await
    }

    async fn put_one(&self, key: &str, bytes: Bytes, only: Condition, deadline: Instant) -> io::Result<Option<String>> {
        let path = self.path(key)?;
        let mode = match only {
            Condition::Always => PutMode::Overwrite,
            Condition::Absent => PutMode::Create,
            Condition::Tagged(tag) => PutMode::Update(UpdateVersion { e_tag: Some(tag), version: None }),
        };
        let request = || self.store.put_opts(&path, bytes.clone().into(), mode.clone().into());
        match retry("PUT", key, bytes.len(), deadline, request).await {
            Ok(stored) => Ok(stored.e_tag),
            // Only a PUT that names an ETag has a key to miss. For any other, it is the bucket that has gone.
            Err(error) if error.kind() == ErrorKind::NotFound && !matches!(mode, PutMode::Update(_)) => {
                Err(io::Error::new(ErrorKind::NotConnected, error))
            }
            Err(error) => Err(error),
        }
    }

    fn in_parallel(&self, requests: impl Iterator<Item = impl Future<Output = io::Result<()>>>) -> io::Result<()> {
        self.handle.block_on(stream::iter(requests).buffer_unordered(PARALLEL_REQUESTS).try_collect())
    }

    fn path(&self, key: &str) -> io::Result<Path> {
        Path::parse(format!("{}{key}", self.prefix))
            .map_err(|_| io::Error::new(ErrorKind::InvalidInput, format!("{key:?} cannot name an object")))
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        // A plain drop would wait for any name lookup that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Sends a request until it succeeds, has had the attempts that its fault deserves, or runs out of time.
async fn retry<T, F: Future<Output = object_store::Result<T>>>(
    verb: &str,
    key: &str,
    size_bytes: usize,
    deadline: Instant,
    request: impl Fn() -> F,
) -> io::Result<T> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        let left = deadline.saturating_duration_since(Instant::now());
        // A reply may be lost without a sign, so a first attempt that should be quick leaves time for a second.
        let patience = if attempts == 1 && size_bytes <= QUICK_REQUEST_BYTES { left / 3 } else { left };
        let fault = match tokio::time::timeout(patience, request()).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => Fault::within(&error),
            Err(_) => Fault::Silent,
        };
        let pause = (FIRST_PAUSE * (1 << (attempts - 1))).min(LONGEST_PAUSE).mul_f64(0.5 + fastrand::f64() / 2.0);
        if attempts >= fault.attempts() || Instant::now() + pause >= deadline {
            return Err(io::Error::new(fault.kind(), format!("{verb} {key}: {fault}")));
        }
        log::debug!("{verb} {key}: {fault}; trying again in {pause:.0?}");
        tokio::time::sleep(pause).await;
    }
}
