//! The commands that work on a pool whether or not it is mounted, and their replies.
//! They cross the control socket, perhaps to a daemon of another release, so their names and fields are fixed.

mod execute;
mod settings;
mod space;
mod volumes;

use serde::{Deserialize, Serialize};

use super::replica::Replicated;
use super::scrub::Report;
use super::status::Status;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::coding::codec::CodecKind;
use crate::error::Result;
use crate::fs::diff::ChangeKind;
use crate::fs::period::Schedule;
use crate::keys::Mask;
use crate::shards::evidence::Consent;
use crate::shards::head::Compression;
use crate::text;

/// A name, path or location, in the lossless form of `text::to_text`.
pub type Text = String;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Sync,
    Status,
    CreateSnapshot {
        clone: Option<Text>,
        name: Text,
    },
    ListSnapshots {
        clone: Option<Text>,
    },
    DeleteSnapshot {
        clone: Option<Text>,
        name: Text,
        measure: bool,
        dry_run: bool,
    },
    RollBack {
        clone: Option<Text>,
        name: Text,
    },
    Diff {
        clone: Option<Text>,
        from: Text,
        to: Option<Text>,
    },
    Schedule {
        keep: [Option<u32>; 4],
    },
    History {
        clone: Option<Text>,
        path: Text,
    },
    CreateClone {
        clone: Option<Text>,
        snapshot: Text,
        name: Text,
    },
    ListClones,
    DeleteClone {
        name: Text,
    },
    Collect,
    Scrub {
        rate: Option<u64>,
    },
    AddShard {
        shard: Text,
        spare: bool,
        /// The caller understands `Reply::Advice`.
        #[serde(default)]
        advise: bool,
    },
    RemoveShard {
        shard: Text,
        discard_lost: bool,
    },
    ReplaceShard {
        old: Text,
        new: Text,
        rate: Option<u64>,
        discard_lost: bool,
    },
    CancelShard {
        shard: Text,
    },
    Restripe {
        data: Option<u8>,
        parity: Option<u8>,
        codec: Option<CodecKind>,
        rate: Option<u64>,
    },
    /// With no path and no volume, it is about every file of the main tree and of the clones.
    Defrag {
        clone: Option<Text>,
        snapshot: Option<Text>,
        path: Option<Text>,
        rate: Option<u64>,
    },
    AbortReceive {
        into: Option<Text>,
    },
    WeighSnapshots {
        clone: Option<Text>,
    },
    WeighClones,
    DeleteSnapshots {
        clone: Option<Text>,
        names: Vec<Text>,
        measure: bool,
        dry_run: bool,
    },
    Hold {
        clone: Option<Text>,
        name: Text,
    },
    Release {
        clone: Option<Text>,
        name: Text,
    },
    CloneSchedule {
        clone: Text,
        keep: [Option<u32>; 4],
    },
    Purge {
        clone: Option<Text>,
        path: Text,
        dry_run: bool,
    },
    /// As `Collect`, and no waste is left at all.
    Erase,
    Quota {
        clone: Option<Text>,
    },
    SetQuota {
        clone: Option<Text>,
        limit_bytes: Option<u64>,
    },
    Set(NewSettings),
    Passphrase(Mask),
    Rebalance {
        rate: Option<u64>,
    },
}

/// The settings to change; the rest stay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewSettings {
    pub compression: Option<Compression>,
    pub dedup: Option<Dedup>,
    pub confirm: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dedup {
    Off,
    On { chunk_bytes: u64 },
}

/// What a purge has done, or would do. The field names are those of `purge --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeReport {
    pub snapshots: Vec<Text>,
    pub freed_bytes: u64,
    pub dry_run: bool,
    /// The names that go, from the volume's root.
    pub paths: Vec<Text>,
    /// Those of the snapshots that are held, and so stand in the way.
    pub held: Vec<Text>,
    /// The first of the places that keep one of the files, from the mount's root, and how many there are.
    pub left: Vec<Text>,
    pub left_count: u64,
    pub shared_bytes: u64,
    /// The snapshots that have only partly been received, and are not looked into.
    pub partial_snapshots: Vec<Text>,
    /// Another pool has had the family's snapshots.
    pub replicated: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub name: Text,
    pub created: String,
    pub automatic: bool,
    /// The next replication starts from it, so no schedule prunes it.
    #[serde(default)]
    pub replication_base: bool,
    #[serde(default)]
    pub held: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub total_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unique_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changed {
    pub change: ChangeKind,
    pub path: Text,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Text>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// Absent for the live file.
    pub snapshot: Option<Text>,
    pub path: Text,
    pub size: u64,
    pub modified: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Status(Box<Status>),
    Volumes(Vec<Listed>),
    Freed {
        freed_bytes: u64,
    },
    WouldFree {
        freed_bytes: u64,
        /// The snapshots whose holds would stop the deletion.
        held: Vec<Text>,
    },
    Saved {
        snapshot: Text,
    },
    Changes(Vec<Changed>),
    Schedule(Schedule),
    Versions(Vec<Version>),
    Checked(Report),
    Moved {
        read_bytes: u64,
        written_bytes: u64,
    },
    Replicated(Replicated),
    Weighed(Vec<Listed>),
    Purged(PurgeReport),
    Quota {
        limit_bytes: Option<u64>,
        used_bytes: u64,
    },
    Settings {
        compression: Compression,
        dedup_chunk_bytes: Option<u32>,
        confirm: u8,
    },
    /// It is done, and these lines are for the person.
    Advice(Vec<String>),
}

impl Request {
    /// What the request needs of a pool that is not mounted.
    pub fn claim(&self) -> Claim {
        match self {
            Self::Status | Self::ListSnapshots { .. } | Self::ListClones | Self::Diff { .. } | Self::History { .. } => {
                Claim::Peek
            }
            Self::Schedule { keep } | Self::CloneSchedule { keep, .. } if *keep == [None; 4] => Claim::Peek,
            Self::Set(new) if *new == NewSettings::default() => Claim::Peek,
            Self::Quota { .. } => Claim::Peek,
            Self::WeighSnapshots { .. }
            | Self::WeighClones
            | Self::DeleteSnapshot { dry_run: true, .. }
            | Self::DeleteSnapshots { dry_run: true, .. }
            | Self::Purge { dry_run: true, .. } => Claim::Read,
            _ => Claim::Write,
        }
    }

    /// Makes it a request about `clone`, unless it names another, or is about the whole pool.
    pub fn within(mut self, own: &Text) -> Self {
        match &mut self {
            Self::CreateSnapshot { clone, .. }
            | Self::ListSnapshots { clone }
            | Self::DeleteSnapshot { clone, .. }
            | Self::RollBack { clone, .. }
            | Self::Diff { clone, .. }
            | Self::History { clone, .. }
            | Self::Defrag { clone, .. }
            | Self::AbortReceive { into: clone }
            | Self::WeighSnapshots { clone }
            | Self::DeleteSnapshots { clone, .. }
            | Self::Hold { clone, .. }
            | Self::Release { clone, .. }
            | Self::Purge { clone, .. }
            | Self::Quota { clone }
            | Self::SetQuota { clone, .. }
            | Self::CreateClone { clone, .. } => {
                clone.get_or_insert_with(|| own.clone());
            }
            Self::Schedule { keep } => {
                return Self::CloneSchedule {
                    clone: own.clone(),
                    keep: *keep,
                };
            }
            _ => {}
        }
        self
    }

    /// The shard that a person is giving up with this request, if any.
    pub fn giving_up(&self) -> Result<Option<(Location, Consent)>> {
        let (Self::RemoveShard { shard, discard_lost }
        | Self::ReplaceShard {
            old: shard,
            discard_lost,
            ..
        }) = self
        else {
            return Ok(None);
        };
        let shard = location(shard)?;
        Ok(Consent::from_flag(*discard_lost).map(|consent| (shard, consent)))
    }

    /// The shard that this request moves out of the pool, if any.
    fn leaving(&self) -> Option<&Text> {
        match self {
            Self::RemoveShard { shard, .. } | Self::ReplaceShard { old: shard, .. } => Some(shard),
            _ => None,
        }
    }

    fn rate(&self) -> Option<u64> {
        match self {
            Self::Scrub { rate }
            | Self::ReplaceShard { rate, .. }
            | Self::Restripe { rate, .. }
            | Self::Rebalance { rate }
            | Self::Defrag { rate, .. } => *rate,
            _ => None,
        }
    }
}

fn location(text: &str) -> Result<Location> {
    Location::parse(&text::to_os_string(text))
}
