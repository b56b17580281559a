//! The index: refcounts and dedup hints, kept on the host. It is derived state, and reads never use it.
//! Whatever casts doubt on the counts stops all freeing, and nothing else.

pub mod census;
pub(super) mod counts;
pub mod dedup;
mod load;
mod pages;
mod scratch;
pub mod store;
pub mod supposed;
mod tally;
