//! How a pool is to be opened, and what a person allows to be given up for that.
//! The defaults give up nothing.

use crate::backend::Claim;
use crate::backend::location::Location;
use crate::block::node_cache::CacheDir;
use crate::ids::Generation;
use crate::shards::evidence::Consent;
use crate::shards::set::Transport;
use crate::stripe::reader::Verify;

const DEFAULT_CACHE_BYTES: u64 = 384 << 20;

#[derive(Clone)]
pub struct OpenOptions {
    pub claim: Claim,
    pub transport: Transport,
    pub cache_bytes: u64,
    pub cache_dir: Option<CacheDir>,
    pub verify: Verify,
    pub accept_rollback: bool,
    /// A shard that a person is giving up. If it is a member, the pool opens with whatever is left.
    pub giving_up: Option<(Location, Consent)>,
    /// A person is giving up what the shards prove lost, which may be the last changes to the main tree.
    pub discarding: Option<Consent>,
    /// Read a commit that was passed over: the one that its notice gives this generation for, or else the last.
    pub passed_over: Option<Option<Generation>>,
}

impl OpenOptions {
    pub fn new(claim: Claim) -> Self {
        Self {
            claim,
            transport: Transport::default(),
            cache_bytes: DEFAULT_CACHE_BYTES,
            cache_dir: None,
            verify: Verify::WhatIsRead,
            accept_rollback: false,
            giving_up: None,
            discarding: None,
            passed_over: None,
        }
    }
}
