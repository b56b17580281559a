//! Payload on its way into a segment, and its coding into one write for each shard.
//! The same payload always codes to the same bytes, so it can be sent again.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::piece::Signer;
use crate::coding::layout::{Layout, Span};
use crate::error::Result;
use crate::keys::Cipher;

/// Consecutive bytes of one span.
pub(super) struct Parcel {
    pub(super) span: Span,
    pub(super) start: u64,
    pub(super) bytes: Vec<u8>,
}

pub(super) struct Coder {
    pub(super) layout: Layout,
    pub(super) signer: Signer,
    pub(super) cipher: Option<Cipher>,
}

/// Parcels that go out as one write per shard, at file offset `at`.
pub(super) struct Load {
    pub at: u64,
    pub(super) parcels: Vec<Parcel>,
}

/// A load on its way. Its coded form lasts only until every shard has taken it.
pub(super) struct Batch {
    pub(super) coder: Arc<Coder>,
    pub(super) load: Arc<Load>,
    /// Coded by whichever thread needs it first.
    pub(super) columns: OnceLock<Result<Vec<Bytes>>>,
}

impl Load {
    /// The bytes for each shard. They are the same each time.
    pub(super) fn code(&self, coder: &Coder) -> Result<Vec<Bytes>> {
        let mut stripes = Vec::new();
        for Parcel { span, start, bytes } in &self.parcels {
            let own = coder.layout.stripes(*span, *start..span.len);
            stripes.extend(own.map(|stripe| (stripe, &bytes[(stripe.start - start) as usize..][..stripe.len])));
        }
        coder.signer.encode(&stripes, coder.cipher.as_ref())
    }

    pub(super) fn len(&self) -> usize {
        self.parcels.iter().map(|parcel| parcel.bytes.len()).sum()
    }
}

impl Batch {
    pub(super) fn columns(&self) -> &Result<Vec<Bytes>> {
        self.columns.get_or_init(|| self.load.code(&self.coder))
    }
}
