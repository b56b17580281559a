//! What the micro-benchmarks measure. It exists only with the `internals` feature, and is no interface.

pub use crate::admin::create::{Plan, trial_shards};
pub use crate::admin::pool::OpenOptions;
pub use crate::backend::Claim;
pub use crate::block::address::Addr;
pub use crate::block::record::{Record, TableUpdate};
pub use crate::block::table::{Entry, MapOutline, MapPlace, Table};
pub use crate::stripe::codec::{CodecKind, Geometry};
pub use crate::stripe::head::Compression;
pub use crate::stripe::ids::{SegmentId, SegmentNo, Slot};
pub use crate::stripe::keys::{Keys, hash, hash_each};
pub use crate::stripe::layout::{Segment, SpanKind};
pub use crate::tree::Tree;
pub use crate::tree::node::{Item, Key};
pub use crate::wire::encode;
