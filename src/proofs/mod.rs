//! Tests of the promises, below FUSE: the production code runs unchanged on simulated disks.
//! Within the parity they demand the exact bytes; beyond it, an error and never wrong bytes.

mod bands;
mod cache_dir;
mod courtesy;
mod crash;
mod defrag;
mod doubts;
mod losses;
mod mishaps;
mod model;
mod nonces;
mod random;
mod replica;
mod rig;
mod run;
mod seeds;
mod seeks;
mod shards;
mod source;
mod space;
mod traffic;
mod upkeep;
