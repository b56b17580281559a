//! What the micro-benchmarks measure. It exists only with the `internals` feature, and is no interface.

pub use crate::admin::create::{Plan, trial_shards};
pub use crate::admin::open::options::OpenOptions;
pub use crate::backend::Claim;
pub use crate::block::address::Addr;
pub use crate::block::record::{Record, TableUpdate};
pub use crate::block::table::{Entry, MapOutline, MapPlace, Table};
pub use crate::coding::codec::{CodecKind, Geometry};
pub use crate::coding::layout::{Arrangement, Segment, SpanKind};
pub use crate::ids::{SegmentId, SegmentNo, Slot};
pub use crate::keys::{Keys, hash, hash_each};
pub use crate::shards::head::Compression;
pub use crate::shards::label::Encryption;
pub use crate::tree::Tree;
pub use crate::tree::node::{Item, Key};
pub use crate::wire::encode;
