//! Faults, repair, reshaping, remote shards and stored formats, all through the command line.
//! Within the parity a test demands the exact bytes; beyond it, an error and never wrong bytes.

mod codecs;
mod damage;
mod disks;
mod eio;
mod encryption;
mod ext4;
mod flushes;
mod formats;
mod histories;
mod index;
mod kills;
mod loss;
mod moto;
mod outages;
mod pieces;
mod power;
mod proxy;
mod rebuild;
mod remote;
mod rescue;
mod reshape;
mod returns;
mod room;
mod savings;
mod setbacks;
mod steps;
mod stores;
mod strangers;
mod trace;
