//! Opening the log: finds the newest commit that is whole, and makes it fit to build on.
//! A commit is passed over in silence only if the shards prove it torn.

pub mod choose;
pub mod earlier;
pub mod recover;
mod replay;
pub mod scan;
pub mod search;
