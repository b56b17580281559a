//! Tests of the built binary on real mounts. They need root and `/dev/fuse`, and fail without them.

mod faults;
mod rig;
mod usage;
