//! The arguments of the commands that make, mount and report on a pool.
//! Only their form is checked here: whether a geometry or a shard will do is the command's decision.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Args, ValueHint};
use fuser::MountOption;

use super::{OutputArgs, ROLLBACK_HELP, SurvivorArgs, TARGET_HELP, nonzero_size};
use crate::block::node_cache::CacheDir;
use crate::coding::codec::CodecKind;
use crate::mount::attach::Blkdev;
use crate::shards::head::Compression;
use crate::text;

const DEFAULT_CACHE_DIR_BYTES: u64 = 1 << 30;
const LEAST_CACHE_DIR_BYTES: u64 = 1 << 20;

#[derive(Debug, Args)]
pub struct InitArgs {
    /// The pool directory to make
    #[arg(value_hint = ValueHint::DirPath)]
    pub pool: PathBuf,
    /// Empty directories, one per disk, or s3:// addresses
    #[arg(value_name = "SHARD", value_hint = ValueHint::DirPath)]
    pub shards: Vec<OsString>,
    /// Data pieces in each stripe [default: the number of shards, less M]
    #[arg(long, value_name = "K")]
    pub data: Option<u8>,
    /// Parity pieces in each stripe: how many shards may fail [default: 1 for 2-4 shards, 2 for 5-8, 3 for 9-12,
    /// 4 above]
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// Count a write as durable only once K+C shards hold it; healthy shards are all written regardless
    #[arg(long, value_name = "C", default_value_t = 0)]
    pub confirm: u8,
    /// Keep this shard in reserve, to take the place of one that fails; may be repeated
    #[arg(long = "spare", value_name = "SHARD", value_hint = ValueHint::DirPath)]
    pub spares: Vec<OsString>,
    /// The erasure code: rs is the fastest, and clay reads the least to rebuild a shard
    #[arg(long, value_enum, default_value = "rs")]
    pub codec: CodecKind,
    /// How to compress blocks
    #[arg(long, value_enum, value_name = "METHOD", default_value = "none")]
    pub compress: Compression,
    /// Store identical blocks of SIZE bytes once; SIZE is from 4K to 1M, and 64K unless given
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "64K")]
    pub dedup: Option<u64>,
    /// Keep the key in FILE [default: POOL/key]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Encrypt the data and names in the shards
    #[arg(long)]
    pub encrypt: bool,
    /// Protect the key with the passphrase in FILE
    #[arg(long, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("secret").required(true))]
pub struct ImportArgs {
    /// The pool directory to make
    #[arg(value_hint = ValueHint::DirPath)]
    pub pool: PathBuf,
    #[command(flatten)]
    pub survivors: SurvivorArgs,
    /// Import even if only an earlier commit can be read; the first mount then needs this too
    #[arg(long)]
    pub accept_rollback: bool,
}

/// The flags are complete only after [`MountArgs::resolve`] has folded `options` into them.
#[derive(Clone, Debug, Args)]
pub struct MountArgs {
    /// The pool directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub pool: PathBuf,
    /// The directory to mount it on
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// Stay attached, and log to standard error
    #[arg(long)]
    pub foreground: bool,
    /// Write nothing to any shard; needs no index
    #[arg(long)]
    pub read_only: bool,
    /// Let other users in, subject to file permissions; unless you are root, this needs user_allow_other in
    /// /etc/fuse.conf
    #[arg(long)]
    pub allow_other: bool,
    /// Mount so that sync, syncfs and umount wait until everything is durable; only root can
    #[arg(long, value_enum, value_name = "WHEN", num_args = 0..=1, require_equals = true, default_missing_value = "yes")]
    pub blkdev: Option<Blkdev>,
    /// Mount this snapshot by itself, read-only
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<OsString>,
    /// Mount this clone by itself, or with --snapshot a snapshot of it
    #[arg(long, value_name = "CLONE")]
    pub clone: Option<OsString>,
    /// List .snapshots and .clones in the root; they open by name either way
    #[arg(long)]
    pub show_snapshots: bool,
    /// Verify a stripe on all its shards at each read, not only the pieces that the read needs
    #[arg(long)]
    pub verify_all: bool,
    /// Memory for cached blocks and for writes that are not durable yet [default: 384M]
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    pub cache: Option<u64>,
    /// Keep a disposable copy of the directories and file attributes in DIR, on a fast disk; SIZE is 1G unless given
    #[arg(long, value_name = "DIR[:SIZE]", value_hint = ValueHint::DirPath)]
    #[arg(value_parser = OsStringValueParser::new().try_map(|value| parse_cache_dir(value.as_bytes())))]
    pub cache_dir: Option<CacheDir>,
    /// How long a shard may make no progress before the pool goes on without it, such as 30s
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    pub shard_timeout: Option<Duration>,
    /// How long the mount waits for late disks, and changes and fsync for a quorum that has gone [default: 0]
    #[arg(long, value_name = "DURATION", value_parser = text::parse_wait)]
    pub wait_for_shards: Option<Duration>,
    #[arg(long, help = ROLLBACK_HELP)]
    pub accept_rollback: bool,
    /// Read the pool's passphrase from FILE [default: the file named in SHARDFS_PASSPHRASE_FILE, or a prompt]
    #[arg(long, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
    /// Mount options, separated by commas: ro, suid, dev, noexec and the like, or any flag above, as in
    /// cache=1G; may be repeated
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// Check the options and stop without mounting, as `mount -f` asks of its helpers
    #[arg(long, hide = true)]
    pub fake: bool,
    /// Leave a process for systemd to watch, even if the pool has a daemon already
    #[arg(long, hide = true)]
    pub linger: bool,
    /// Called by mount(8), which leaves out the options that are its defaults
    #[arg(long, hide = true)]
    pub helper: bool,
    /// Change the kernel's flags on an existing mount.
    #[arg(skip)]
    pub remount: bool,
    /// The options that the kernel takes, with no two in conflict. `ro` is in `read_only` instead.
    #[arg(skip)]
    pub kernel: Vec<MountOption>,
}

#[derive(Debug, Args)]
pub struct UnmountArgs {
    /// Where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// Detach the mount even if it is busy, and do not wait
    #[arg(long, hide = true)]
    pub lazy: bool,
    /// Fail the requests that are under way, and do not wait
    #[arg(long, hide = true)]
    pub force: bool,
    /// Remount read-only if the mount is busy
    #[arg(long, hide = true)]
    pub or_read_only: bool,
}

#[derive(Debug, Args)]
pub struct StatusArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    #[command(flatten)]
    pub output: OutputArgs,
    /// Print metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json")]
    pub prometheus: bool,
}

/// Reads `DIR[:SIZE]`. What follows the last colon is a size if it begins with a digit and holds no slash.
pub fn parse_cache_dir(value: &[u8]) -> Result<CacheDir, String> {
    let is_size = |rest: &[u8]| rest.first().is_some_and(u8::is_ascii_digit) && !rest.contains(&b'/');
    let (dir, limit_bytes) = match value.iter().rposition(|byte| *byte == b':') {
        Some(colon) if is_size(&value[colon + 1..]) => (
            &value[..colon],
            text::parse_size(&String::from_utf8_lossy(&value[colon + 1..]))?,
        ),
        _ => (value, DEFAULT_CACHE_DIR_BYTES),
    };
    if limit_bytes < LEAST_CACHE_DIR_BYTES {
        return Err("the size must be at least 1M".to_owned());
    }
    // The daemon leaves the directory that it was started in.
    let dir = std::path::absolute(OsStr::from_bytes(dir)).map_err(|error| format!("bad directory: {error}"))?;
    Ok(CacheDir { dir, limit_bytes })
}
