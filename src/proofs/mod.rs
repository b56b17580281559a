//! Tests of the promises, below FUSE: the production code runs unchanged on simulated disks.
//! Within the parity they demand the exact bytes; beyond it, an error and never wrong bytes.

mod crash;
mod doubts;
mod losses;
mod mishaps;
mod model;
mod nonces;
mod random;
mod rig;
mod run;
mod seeds;
mod shards;
mod source;
mod traffic;
mod upkeep;
