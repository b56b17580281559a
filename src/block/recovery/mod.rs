//! Opening the log: finds the newest commit that is whole, and makes it fit to build on.
//! A commit is passed over in silence only if the shards prove it torn. No segment is deleted here.
//!
//! `recover` runs the steps. `choose` picks the commit: the one that `scan` finds from the head's tip, or, if a
//! person allows it, one that `search` finds among the files. `replay` turns its records into the log's state.

pub(super) mod choose;
mod earlier;
mod recover;
mod replay;
pub(super) mod scan;
mod search;
