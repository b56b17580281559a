//! The arguments of the commands that check, repair, reshape and salvage a pool.
//! Whatever gives up data or a guarantee has a flag of its own, and is never a default.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand, ValueHint};

use super::{CLONE_HELP, OutputArgs, RATE_HELP, ROLLBACK_HELP, SurvivorArgs, TARGET_HELP, epilogue, nonzero_size};
use crate::coding::codec::CodecKind;

const DISCARD_HELP: &str = "Give up the pieces that only absent or unreadable shards might still supply";

#[derive(Debug, Args)]
pub struct FsckArgs {
    /// The pool directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub pool: PathBuf,
    /// Repair all that can be repaired without losing data
    #[arg(long)]
    pub repair: bool,
    /// With --repair, give up the data that too few shards still hold
    #[arg(long, requires = "repair")]
    pub discard_lost: bool,
    /// Only check that the pool opens, which is all that a boot needs
    #[arg(long, conflicts_with_all = ["repair", "discard_lost"])]
    pub preen: bool,
    #[arg(long, help = ROLLBACK_HELP)]
    pub accept_rollback: bool,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct ScrubArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size, help = RATE_HELP)]
    pub rate: Option<u64>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct DefragArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// A file or directory, in a mount of the pool or from TARGET's root [default: all files, in clones too]
    pub path: Option<PathBuf>,
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size, help = RATE_HELP)]
    pub rate: Option<u64>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Subcommand)]
pub enum ShardCommand {
    /// Add a shard to a pool
    ///
    /// This adds space and keeps the geometry. If the other shards are too full for that space to be
    /// used, it says so, and rebalance mends that. To widen the stripes as well, run restripe afterwards.
    #[command(after_long_help = epilogue::SHARD_ADD)]
    Add {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// An empty directory, or an s3:// address
        #[arg(value_hint = ValueHint::DirPath)]
        shard: OsString,
        /// Keep it in reserve, to take the place of a shard that fails
        #[arg(long)]
        spare: bool,
    },

    /// Move a shard's data to the others, and take it out of the pool
    ///
    /// At least K+M shards must remain. To go below that, restripe to a narrower geometry first.
    #[command(after_long_help = epilogue::SHARD_REMOVE)]
    Remove {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// The shard to take out, as status lists it
        #[arg(value_hint = ValueHint::DirPath)]
        shard: OsString,
        #[arg(long, help = DISCARD_HELP)]
        discard_lost: bool,
    },

    /// Rebuild a shard on a new disk
    ///
    /// OLD may be working, damaged or gone. NEW may be the same place as OLD, once it is empty. If a shard that
    /// is absent or unreadable might hold a piece that cannot be rebuilt, the rest is done, OLD stays, and this fails.
    #[command(after_long_help = epilogue::SHARD_REPLACE)]
    Replace(ReplaceArgs),

    /// Undo an unfinished replace, remove or takeover by a spare
    ///
    /// SHARD stays in the pool, and gets back what its successor holds. The successor then leaves, or is a spare
    /// again if it was one. A replace or remove that is running in a mounted pool is stopped.
    #[command(after_long_help = epilogue::SHARD_CANCEL)]
    Cancel {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// The shard that is leaving, as status lists it
        #[arg(value_hint = ValueHint::DirPath)]
        shard: OsString,
    },
}

#[derive(Debug, Args)]
pub struct ReplaceArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The shard to replace, as status lists it
    #[arg(value_hint = ValueHint::DirPath)]
    pub old: OsString,
    /// An empty directory, or an s3:// address
    #[arg(value_hint = ValueHint::DirPath)]
    pub new: OsString,
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size, help = RATE_HELP)]
    pub rate: Option<u64>,
    #[arg(long, help = DISCARD_HELP)]
    pub discard_lost: bool,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct RestripeArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// Data pieces in each stripe
    #[arg(long, value_name = "K")]
    pub data: Option<u8>,
    /// Parity pieces in each stripe: how many shards may fail
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// The erasure code
    #[arg(long, value_enum)]
    pub codec: Option<CodecKind>,
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size, help = RATE_HELP)]
    pub rate: Option<u64>,
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("secret").required(true))]
pub struct ExtractArgs {
    /// The directory to copy the files to
    #[arg(value_hint = ValueHint::DirPath)]
    pub dest: PathBuf,
    #[command(flatten)]
    pub survivors: SurvivorArgs,
    /// Read an unencrypted pool whose key is lost: bitrot is still caught, but forgery is not
    #[arg(long, group = "secret")]
    pub without_key: bool,
    /// Copy from this snapshot instead of the live tree
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<OsString>,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
    /// Copy only this file or directory, named from the root of the tree
    #[arg(long)]
    pub path: Option<PathBuf>,
    /// If the newest commit cannot be read, copy from the newest that can
    #[arg(long)]
    pub accept_rollback: bool,
    /// Copy from a commit that the pool has passed over; its notice in status gives the generation
    #[arg(
        long,
        value_name = "GENERATION",
        require_equals = true,
        conflicts_with = "accept_rollback"
    )]
    pub passed_over: Option<Option<u64>>,
}
