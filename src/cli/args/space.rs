//! The arguments of the commands that get space back, limit it, and change what was chosen at `init`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args};

use super::{CLONE_HELP, OutputArgs, RATE_HELP, TARGET_HELP, nonzero_size};
use crate::shards::head::Compression;

/// A quota as it is typed.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    None,
    Bytes(u64),
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("intent").required(true))]
pub struct PurgeArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// A file or directory, with / for the volume's root
    pub path: PathBuf,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
    /// Only report what would go, what would be left, and how much it would free
    #[arg(long, group = "intent")]
    pub dry_run: bool,
    /// Do it; it cannot be undone
    #[arg(long, group = "intent")]
    pub yes: bool,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct QuotaArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The new limit, or none for no limit [default: only show it]
    #[arg(value_name = "SIZE", value_parser = parse_limit)]
    pub limit: Option<Limit>,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct SetArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// How to compress blocks
    #[arg(long, value_enum, value_name = "METHOD")]
    pub compress: Option<Compression>,
    /// Store identical blocks of SIZE bytes once; SIZE is from 4K to 1M, and 64K unless given
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "64K")]
    pub dedup: Option<u64>,
    /// Stop looking for identical blocks; those that are shared stay so
    #[arg(long, conflicts_with = "dedup")]
    pub no_dedup: bool,
    /// Count a write as durable only once K+C shards hold it
    #[arg(long, value_name = "C")]
    pub confirm: Option<u8>,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Debug, Args)]
pub struct PassphraseArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// Read the new passphrase from FILE [default: a prompt]
    #[arg(long, value_name = "FILE")]
    pub new_passphrase_file: Option<PathBuf>,
}

#[derive(Debug, Args)]
pub struct RebalanceArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size, help = RATE_HELP)]
    pub rate: Option<u64>,
    #[command(flatten)]
    pub output: OutputArgs,
}

fn parse_limit(value: &str) -> Result<Limit, String> {
    if value.eq_ignore_ascii_case("none") {
        return Ok(Limit::None);
    }
    let bytes = nonzero_size(value).map_err(|why| format!("{why}; `none` stands for no limit"))?;
    Ok(Limit::Bytes(bytes))
}
