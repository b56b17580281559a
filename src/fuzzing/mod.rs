//! What the fuzz targets in `fuzz/` call, and the samples that they start from.
//! Both work in one imaginary pool that has no key, so a mutated input needs no HMAC.

mod samples;
mod targets;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};

pub use self::samples::samples;
#[cfg(feature = "fuzzing")]
pub use self::samples::seed;
pub use self::targets::{commit_record, control_message, label, piece_header, segment_map, stream, tree_node};
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{Arrangement, Segment};
use crate::ids::{PoolId, SegmentId, SegmentNo, Slot};
use crate::keys::Keys;

static NO_KEYS: LazyLock<Arc<Keys>> = LazyLock::new(|| Arc::new(Keys::absent()));
const POOL: PoolId = PoolId([1; 16]);

fn geometry(codec: CodecKind) -> Geometry {
    Geometry {
        codec,
        data: 4,
        parity: 2,
    }
}

fn segment(geometry: Geometry) -> Segment {
    let shards = (0..geometry.width() as u32).map(Slot).collect();
    Segment {
        number: SegmentNo(3),
        id: SegmentId([2; 16]),
        geometry,
        arrangement: Arrangement::TurningBands,
        shards,
    }
}
