//! The anchor: a note in the pool directory of a recent durable commit. It exposes a rollback of all
//! the shards at once, which the shards themselves could never show.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::backend::reply::Reply;
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::keys::Keys;
use crate::shards::head::Head;
use crate::shards::history::Kinship;
use crate::shards::label::{seal, unseal};
use crate::shards::set::ShardSet;
use crate::shards::tip::CommitId;
use crate::text;

pub(in crate::admin) const FILE_NAME: &str = "anchor";
const DRAFT_NAME: &str = "anchor.new";
const MAGIC: &[u8; 8] = b"shardfsA";

/// The anchor of an open pool.
pub struct Anchor {
    dir: Option<PathBuf>,
    noted: Mutex<Option<CommitId>>,
}

impl Anchor {
    pub fn new(dir: Option<PathBuf>) -> Self {
        Self {
            dir,
            noted: Mutex::default(),
        }
    }

    /// Notes the newest acknowledged commit in the pool directory. The pool works on without it.
    pub fn note(&self, set: &ShardSet) {
        let mut noted = self.noted.lock();
        let Some(commit_id) = set.head(|head| head.confirmed) else {
            return;
        };
        if *noted == Some(commit_id) {
            return;
        }
        *noted = Some(commit_id);
        if let Some(dir) = &self.dir
            && let Err(error) = write(dir, set.pool_id(), commit_id, set.keys())
        {
            log::warn!("cannot write the anchor in {}: {error}", text::show(dir));
        }
    }

    /// What the file would hold, for a pool that has no directory.
    #[cfg(test)]
    pub fn bytes(&self, set: &ShardSet) -> Option<Vec<u8>> {
        self.noted
            .lock()
            .map(|commit_id| encode(set.pool_id(), commit_id, set.keys()))
    }
}

/// The anchor's bytes. Read them before the shards, so that a writer at work cannot make them newer.
pub fn read(pool_dir: &Path) -> Result<Option<Vec<u8>>> {
    let path = pool_dir.join(FILE_NAME);
    match Reply::from(fs::read(&path)) {
        Reply::Given(bytes) => Ok(Some(bytes)),
        Reply::Absent => Ok(None),
        Reply::NoAnswer(error) => Err(Error::Failed(format!(
            "cannot read {}, which tells whether the shards have been rolled back: {error}. \
             Try again, or mount with --accept-rollback to go on without it",
            text::show(&path)
        ))),
    }
}

/// The commit that an anchor names, if it is a whole anchor of this pool.
pub fn parse(bytes: &[u8], pool: PoolId, keys: &Keys) -> Option<CommitId> {
    match unseal::<(PoolId, CommitId)>(MAGIC, bytes, keys) {
        Ok((id, commit_id)) if id == pool => Some(commit_id),
        _ => {
            log::warn!(
                "the anchor is damaged or is another pool's, so a rollback of all shards would go unseen this once"
            );
            None
        }
    }
}

fn encode(pool: PoolId, commit_id: CommitId, keys: &Keys) -> Vec<u8> {
    seal(MAGIC, &(pool, commit_id), keys)
}

fn write(pool_dir: &Path, pool: PoolId, commit_id: CommitId, keys: &Keys) -> io::Result<()> {
    let draft = pool_dir.join(DRAFT_NAME);
    let mut file = File::create(&draft)?;
    file.write_all(&encode(pool, commit_id, keys))?;
    file.sync_data()?;
    fs::rename(draft, pool_dir.join(FILE_NAME))?;
    File::open(pool_dir)?.sync_all()
}

/// Fails unless the history that ends at `found` includes the anchored commit.
pub fn check(anchor: CommitId, head: &Head, found: CommitId) -> Result<()> {
    if anchor.generation <= found.generation && head.kinship(anchor) != Kinship::Foreign {
        return Ok(());
    }
    let what = if anchor.generation > found.generation {
        "they have been rolled back"
    } else {
        "they hold another history: the pool has forked"
    };
    Err(Error::Failed(format!(
        "the shards are at generation {}, but this host has seen generation {}: {what}. \
         Bring back the newer shards, or mount with --accept-rollback to go on from these",
        found.generation.0, anchor.generation.0
    )))
}
