//! The set of shards: their labels and heads, who is a member, their health and room, and where segments go.
//! A shard is written to only once its label and its head have shown it to be part of this pool's history.

pub mod annex;
pub mod assemble;
pub mod balance;
pub mod commits;
pub mod evidence;
mod features;
pub mod head;
pub mod headless;
pub mod health;
pub mod history;
pub mod identify;
pub mod label;
mod members;
pub mod notes;
mod papers;
mod passphrase;
pub mod placement;
pub mod probe;
pub mod publish;
mod quorum;
pub mod readmit;
pub mod retire;
pub mod roles;
pub mod room;
pub mod set;
mod space;
pub mod state;
pub mod tip;
