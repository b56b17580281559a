//! Payload on its way into a segment, and its coding into one write for each shard.
//! The same payload always codes to the same bytes, so it can be sent again.

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;

use super::piece::Signer;
use crate::coding::layout::{Layout, Segment, Span};
use crate::error::Result;
use crate::keys::Cipher;
use crate::shards::set::ShardSet;

/// Consecutive bytes of one span.
pub(super) struct Parcel {
    pub(super) span: Span,
    /// Where they begin in the span.
    pub(super) start: u64,
    pub(super) bytes: Vec<u8>,
}

/// All that it takes to code payload for one segment.
pub(super) struct Coder {
    pub(super) layout: Layout,
    signer: Signer,
    cipher: Option<Cipher>,
}

/// Parcels that go out as one write per shard, at file offset `at`.
pub(super) struct Load {
    pub(super) at: u64,
    pub(super) parcels: Vec<Parcel>,
}

/// A load on its way. Its coded form lasts only until every shard has taken it.
pub(super) struct Batch {
    coder: Arc<Coder>,
    pub(super) load: Arc<Load>,
    /// Coded by whichever thread needs it first.
    columns: OnceLock<Result<Vec<Bytes>>>,
    /// A later batch, which is coded ahead once every shard has taken this one.
    follower: OnceLock<(Arc<ShardSet>, Weak<Batch>)>,
}

impl Coder {
    pub(super) fn new(set: &ShardSet, segment: &Segment) -> Result<Self> {
        Ok(Self {
            layout: segment.layout()?,
            signer: Signer::new(set.keys().clone(), set.pool_id(), segment),
            cipher: set.is_encrypted().then(|| set.keys().cipher(segment.id)),
        })
    }
}

impl Load {
    /// The bytes for each shard. They are the same each time.
    pub(super) fn code(&self, coder: &Coder) -> Result<Vec<Bytes>> {
        let mut stripes = Vec::new();
        for Parcel { span, start, bytes } in &self.parcels {
            for stripe in coder.layout.stripes(*span, *start) {
                let within = (stripe.start - start) as usize;
                stripes.push((stripe, &bytes[within..]));
            }
        }
        coder.signer.encode(&stripes, coder.cipher.as_ref())
    }

    pub(super) fn len(&self) -> usize {
        self.parcels.iter().map(|parcel| parcel.bytes.len()).sum()
    }
}

impl Batch {
    pub(super) fn new(coder: Arc<Coder>, load: Load) -> Self {
        Self {
            coder,
            load: Arc::new(load),
            columns: OnceLock::new(),
            follower: OnceLock::new(),
        }
    }

    /// The bytes for each shard.
    pub(super) fn columns(&self) -> &Result<Vec<Bytes>> {
        self.columns.get_or_init(|| self.load.code(&self.coder))
    }

    /// Has it coded before a shard's thread must do so. An error is kept, and each shard's write meets it.
    pub(super) fn code_ahead(self: Arc<Self>, set: &ShardSet) {
        set.compute_behind(move || {
            self.columns();
        });
    }

    /// Puts that off until this batch has been written, so that a burst of batches is not all coded at once.
    pub(super) fn code_afterwards(&self, set: &Arc<ShardSet>, later: &Arc<Self>) {
        self.follower.get_or_init(|| (set.clone(), Arc::downgrade(later)));
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        if let Some((set, follower)) = self.follower.take()
            && let Some(follower) = follower.upgrade()
        {
            follower.code_ahead(&set);
        }
    }
}
