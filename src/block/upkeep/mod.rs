//! Work on closed segments: compacting, repairing, moving and deleting them.
//! Each step holds `maintenance`, and no file is deleted before a head names the commit that dropped it.

pub mod compact;
pub mod hollow;
pub mod kept;
pub mod plan;
pub mod sweep;
