//! Blocking requests for the objects under a shard's prefix, retried with backoff until the store falls silent.
//! Every request is safe to send twice, except that a repeated conditional PUT fails its own condition.

use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::runtime::{Handle, Runtime};

use super::address::Address;
use super::client::{Client, Clients};
use super::deadline::Deadline;
use super::request::Request;
use super::settings::Environment;
use super::transport::Counts;
use crate::backend::LABEL_FILES;
use crate::backend::workers::run_time;
use crate::error::Dismiss;

const PARALLEL_REQUESTS: usize = 16;
const KEYS_PER_DELETE: usize = 1000;
const MAX_KEY_BYTES: usize = 1024;
const MAX_SMALL_FILE_BYTES: usize = 64 << 20;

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
    clients: Clients,
    prefix: String,
    landmark: Path,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Bucket {
    pub fn new(address: &Address, environment: Box<Environment>) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("s3")
            .enable_all()
            .build()?;
        Ok(Self {
            clients: Clients::new(address, environment),
            prefix: address.prefix.clone(),
            landmark: Path::parse(format!("{}{}", address.prefix, LABEL_FILES[0])).map_err(io::Error::other)?,
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }

    pub fn counts(&self) -> &Counts {
        &self.clients.counts
    }

    /// Reads up to `limit` bytes from the start of an object. It is absent only if a listing agrees.
    pub fn get(&self, key: &str, limit: usize, deadline: &Deadline) -> io::Result<Object> {
        // A second round finds an object that was stored between the two requests.
        for _ in 0..2 {
            let error = match self.get_start(key, limit, deadline) {
                Ok(object) => return Ok(object),
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => error,
                Err(error) => return Err(error),
            };
            // Some stores say "no such key" of a missing bucket too. The listing then fails.
            match (error.kind(), self.listed_size(key, deadline)?) {
                (ErrorKind::NotFound, None) => return Err(error),
                // An empty object has no range to give.
                (ErrorKind::UnexpectedEof, Some(0)) => {
                    return Ok(Object {
                        bytes: Bytes::new(),
                        tag: self.tag(key, deadline)?,
                    });
                }
                _ => {}
            }
        }
        Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("the store's answer for {key} does not match its listing"),
        ))
    }

    fn get_start(&self, key: &str, limit: usize, deadline: &Deadline) -> io::Result<Object> {
        // The limit says nothing of the size, which is nearly always small.
        let range = 0..limit.clamp(1, MAX_SMALL_FILE_BYTES) as u64;
        let mut object = self.handle.block_on(self.get_range(key, range, 0, deadline))?;
        if limit > MAX_SMALL_FILE_BYTES && object.bytes.len() >= MAX_SMALL_FILE_BYTES {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("{key} is too large")));
        }
        object.bytes.truncate(limit);
        Ok(object)
    }

    fn listed_size(&self, key: &str, deadline: &Deadline) -> io::Result<Option<u64>> {
        let page = self.list(key, None, deadline)?;
        Ok(page
            .objects
            .iter()
            .find(|(listed, _)| listed == key)
            .map(|(_, size)| *size))
    }

    /// The ETag of an object, or `None` if the object or its bucket is absent.
    pub fn tag(&self, key: &str, deadline: &Deadline) -> io::Result<Option<String>> {
        let path = self.path(key)?;
        let request = self.request("HEAD", key, 0, deadline);
        match self
            .handle
            .block_on(request.send(async |client| client.store.head(&path).await))
        {
            Ok(object) => Ok(object.e_tag),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Fills every target, in parallel. An object that is too short gives `UnexpectedEof`.
    pub fn fetch(&self, fetches: Vec<Fetch<'_>>, deadline: &Deadline) -> io::Result<()> {
        self.in_parallel(fetches.into_iter().map(|Fetch { key, offset, target }| async move {
            let object = self
                .get_range(&key, offset..offset + target.len() as u64, target.len(), deadline)
                .await?;
            if object.bytes.len() != target.len() {
                return Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    format!("{key} is not of its listed size"),
                ));
            }
            target.copy_from_slice(&object.bytes);
            Ok(())
        }))
    }

    /// Stores an object and returns its ETag. After a conflict, the winner may be this very call's first attempt.
    pub fn put(
        &self,
        key: &str,
        bytes: Bytes,
        condition: Condition,
        deadline: &Deadline,
    ) -> io::Result<Option<String>> {
        self.handle.block_on(self.put_one(key, bytes, condition, deadline))
    }

    /// Stores several objects in parallel.
    pub fn put_all(&self, objects: &[(String, Bytes)], deadline: &Deadline) -> io::Result<()> {
        self.in_parallel(objects.iter().map(|(key, bytes)| async move {
            self.put_one(key, bytes.clone(), Condition::Always, deadline).await?;
            Ok(())
        }))
    }

    /// Lists one page of the objects whose keys start with `start`.
    pub fn list(&self, start: &str, page_token: Option<String>, deadline: &Deadline) -> io::Result<Page> {
        let prefix = format!("{}{start}", self.prefix);
        let options = PaginatedListOptions {
            page_token,
            ..PaginatedListOptions::default()
        };
        let prefix = Some(prefix.as_str()).filter(|prefix| !prefix.is_empty());
        let request = self.request("LIST", &format!("{start}*"), 0, deadline);
        let page = request.send(async |client| client.store.list_paginated(prefix, options.clone()).await);
        let page = self.handle.block_on(page)?;
        let next = page.page_token.filter(|token| !token.is_empty());
        if next
            .as_ref()
            .is_some_and(|token| token.len() > 4 * MAX_KEY_BYTES || next == options.page_token)
        {
            return Err(does_not_advance());
        }
        // This also drops the marker that a web console makes for the prefix's own folder.
        let objects = page.result.objects.iter().filter_map(|object| {
            let key = object.location.as_ref().strip_prefix(&self.prefix)?;
            (!key.is_empty() && key.len() <= MAX_KEY_BYTES).then(|| (key.to_owned(), object.size))
        });
        Ok(Page {
            objects: objects.collect(),
            next,
        })
    }

    /// Shows `visit` the key and size of every object whose key starts with `start`. No timeout fits every length of
    /// listing, so `visit` must fail once it has seen too many.
    pub fn list_all(
        &self,
        start: &str,
        deadline: &Deadline,
        mut visit: impl FnMut(&str, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut token = None;
        let mut furthest = String::new();
        let mut advanced_at = run_time::now();
        loop {
            let page = self.list(start, token, deadline)?;
            for (key, size) in page.objects {
                visit(&key, size)?;
                if key > furthest {
                    furthest = key;
                    advanced_at = run_time::now();
                }
            }
            token = page.next;
            if token.is_none() {
                return Ok(());
            }
            // A page may be empty, but pages that bring nothing must not keep the listing alive.
            if run_time::since(advanced_at) > deadline.timeout {
                return Err(does_not_advance());
            }
        }
    }

    /// Deletes objects. An absent one is no error.
    pub fn delete(&self, keys: &[String], deadline: &Deadline) -> io::Result<()> {
        for batch in keys.chunks(KEYS_PER_DELETE) {
            if batch.len() > 1 {
                // Not every store deletes in bulk, and single requests also say which object was refused and why.
                let deleted = self
                    .delete_in_bulk(batch, deadline)
                    .ok_because("the objects are deleted one by one");
                if deleted.is_some() {
                    continue;
                }
            }
            // One goes ahead, so that a store which refuses them all is asked once.
            self.handle.block_on(self.delete_one(&batch[0], deadline))?;
            self.in_parallel(batch[1..].iter().map(|key| self.delete_one(key, deadline)))?;
        }
        Ok(())
    }

    fn delete_in_bulk(&self, keys: &[String], deadline: &Deadline) -> io::Result<()> {
        let paths = keys.iter().map(|key| self.path(key)).collect::<io::Result<Vec<_>>>()?;
        let request = self.request("DELETE", "in bulk", 0, deadline);
        self.handle.block_on(request.send_once(async |client| {
            let mut deletions = client.store.delete_stream(stream::iter(paths.clone()).map(Ok).boxed());
            while let Some(deletion) = deletions.next().await {
                deletion?;
            }
            Ok(())
        }))
    }

    async fn delete_one(&self, key: &str, deadline: &Deadline) -> io::Result<()> {
        let path = self.path(key)?;
        let request = self.request("DELETE", key, 0, deadline);
        match request
            .send(async |client| client.store_without_bulk.delete(&path).await)
            .await
        {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    async fn get_range(
        &self,
        key: &str,
        range: Range<u64>,
        size_bytes: usize,
        deadline: &Deadline,
    ) -> io::Result<Object> {
        let path = self.path(key)?;
        let options = GetOptions {
            range: Some(range.clone().into()),
            ..GetOptions::default()
        };
        let call = async |client: &Client| {
            let reply = client.store.get_opts(&path, options.clone()).await?;
            let tag = reply.meta.e_tag.clone();
            // `GetResult::bytes` would allocate by a length that the store chose.
            let mut chunks: Vec<Bytes> = reply.into_stream().try_collect().await?;
            let bytes = if chunks.len() > 1 {
                chunks.concat().into()
            } else {
                chunks.pop().unwrap_or_default()
            };
            Ok(Object { bytes, tag })
        };
        self.request("GET", key, size_bytes, deadline).send(call).await
    }

    async fn put_one(
        &self,
        key: &str,
        bytes: Bytes,
        only: Condition,
        deadline: &Deadline,
    ) -> io::Result<Option<String>> {
        let path = self.path(key)?;
        let mode = match only {
            Condition::Always => PutMode::Overwrite,
            Condition::Absent => PutMode::Create,
            Condition::Tagged(tag) => PutMode::Update(UpdateVersion {
                e_tag: Some(tag),
                version: None,
            }),
        };
        let call = async |client: &Client| {
            client
                .store
                .put_opts(&path, bytes.clone().into(), mode.clone().into())
                .await
        };
        match self.request("PUT", key, bytes.len(), deadline).send(call).await {
            Ok(stored) => Ok(stored.e_tag),
            // Only a PUT that names an ETag has a key to miss. For any other, it is the bucket that has gone.
            Err(error) if error.kind() == ErrorKind::NotFound && !matches!(mode, PutMode::Update(_)) => {
                Err(io::Error::new(ErrorKind::NotConnected, error))
            }
            Err(error) => Err(error),
        }
    }

    fn request<'a>(&'a self, verb: &str, key: &str, size_bytes: usize, deadline: &'a Deadline) -> Request<'a> {
        Request {
            clients: &self.clients,
            deadline,
            name: format!("{verb} {key}"),
            size_bytes,
            landmark: &self.landmark,
        }
    }

    fn in_parallel(&self, requests: impl Iterator<Item = impl Future<Output = io::Result<()>>>) -> io::Result<()> {
        self.handle
            .block_on(stream::iter(requests).buffer_unordered(PARALLEL_REQUESTS).try_collect())
    }

    fn path(&self, key: &str) -> io::Result<Path> {
        let Ok(path) = Path::parse(format!("{}{key}", self.prefix)) else {
            // The parser's own message would quote the key without escaping it.
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                format!("{key:?} cannot name an object"),
            ));
        };
        Ok(path)
    }
}

fn does_not_advance() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the store's listing does not advance")
}

impl Drop for Bucket {
    fn drop(&mut self) {
        // A plain drop would wait for any name lookup that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
