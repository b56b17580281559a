//! The arguments of the snapshot and clone commands.
//! Their names are directory entries in a mount, so they are bytes and need not be UTF-8.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{CLONE_HELP, OutputArgs, TARGET_HELP, epilogue};

#[derive(Debug, Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot
    ///
    /// It holds everything written so far, and appears in a mount as .snapshots/NAME.
    #[command(after_long_help = epilogue::SNAPSHOT_CREATE)]
    Create {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// The new snapshot's name
        name: OsString,
        #[arg(long, help = CLONE_HELP)]
        clone: Option<OsString>,
    },

    /// List snapshots, oldest first
    #[command(after_long_help = epilogue::SNAPSHOT_LIST)]
    List {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        #[arg(long, help = CLONE_HELP)]
        clone: Option<OsString>,
        /// Show what each holds in all, and what it alone holds
        #[arg(long)]
        space: bool,
        #[command(flatten)]
        output: OutputArgs,
    },

    /// Delete snapshots
    ///
    /// Frees the blocks that nothing else shares. Clones made from them are not affected. If any is held, or does not
    /// exist, none is deleted.
    #[command(after_long_help = epilogue::SNAPSHOT_DELETE)]
    Delete(DeleteSnapshotArgs),

    /// Keep a snapshot from being deleted, pruned or purged
    ///
    /// A clone with a held snapshot cannot be deleted either. The pool gains the feature "rules", which shardfs 1.0
    /// refuses.
    #[command(after_long_help = epilogue::SNAPSHOT_HOLD)]
    Hold(HoldArgs),

    /// End a snapshot's hold
    #[command(after_long_help = epilogue::SNAPSHOT_RELEASE)]
    Release(HoldArgs),

    /// Return the live tree to a snapshot
    ///
    /// Every change made since is discarded, unless another snapshot holds it.
    #[command(after_long_help = epilogue::SNAPSHOT_ROLLBACK)]
    Rollback {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// The snapshot to return to
        name: OsString,
        #[arg(long, help = CLONE_HELP)]
        clone: Option<OsString>,
    },

    /// List what was added, removed, modified or renamed since a snapshot
    #[command(after_long_help = epilogue::SNAPSHOT_DIFF)]
    Diff(DiffArgs),

    /// Show or set the schedule of automatic snapshots
    ///
    /// While the pool is mounted, a snapshot is taken once in each period, and the newest N are kept. 0 turns a
    /// period off, and a period that is not named stays as it is. With no flags, this shows the schedule.
    ///
    /// Each clone has a schedule of its own. With the first, the pool gains the feature "rules", which shardfs 1.0 refuses.
    #[command(after_long_help = epilogue::SNAPSHOT_SCHEDULE)]
    Schedule(ScheduleArgs),
}

#[derive(Debug, Args)]
pub struct DeleteSnapshotArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The snapshots to delete
    #[arg(value_name = "NAME", required = true)]
    pub names: Vec<OsString>,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
    /// Only report how much they would free together
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct HoldArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The snapshot
    pub name: OsString,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
}

#[derive(Debug, Args)]
pub struct DiffArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The snapshot to compare from
    pub from: OsString,
    /// The snapshot to compare to [default: the live tree]
    pub to: Option<OsString>,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct ScheduleArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
    /// Keep N hourly snapshots
    #[arg(long, value_name = "N")]
    pub hourly: Option<u32>,
    /// Keep N daily snapshots
    #[arg(long, value_name = "N")]
    pub daily: Option<u32>,
    /// Keep N weekly snapshots
    #[arg(long, value_name = "N")]
    pub weekly: Option<u32>,
    /// Keep N monthly snapshots
    #[arg(long, value_name = "N")]
    pub monthly: Option<u32>,
}

#[derive(Debug, Subcommand)]
pub enum CloneCommand {
    /// Make a writable clone of a snapshot
    ///
    /// It appears in a mount as .clones/NAME, and does not depend on the snapshot staying.
    #[command(after_long_help = epilogue::CLONE_CREATE)]
    Create(CreateCloneArgs),

    /// List clones, oldest first
    #[command(after_long_help = epilogue::CLONE_LIST)]
    List {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// Show what each holds in all, and what it alone holds, with its snapshots
        #[arg(long)]
        space: bool,
        #[command(flatten)]
        output: OutputArgs,
    },

    /// Delete a clone
    #[command(after_long_help = epilogue::CLONE_DELETE)]
    Delete {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// The clone to delete
        name: OsString,
    },
}

#[derive(Debug, Args)]
pub struct CreateCloneArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The snapshot to start from
    pub snapshot: OsString,
    /// The new clone's name
    pub name: OsString,
    /// Take SNAPSHOT from this clone instead of the main tree
    #[arg(long)]
    pub clone: Option<OsString>,
}
