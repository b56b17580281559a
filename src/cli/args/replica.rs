//! The arguments of `send`, `receive` and `replicate`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, ValueHint};

use super::{CLONE_HELP, OutputArgs, TARGET_HELP, nonzero_size};
use crate::cli::remote::Address;

const INTO_HELP: &str = "Receive into this clone, which is made if need be, instead of the main tree";
const FORCE_HELP: &str = "If the destination has changed, save that state as a snapshot and go on. A snapshot there whose name is wanted gets its time added to its name";

#[derive(Debug, Args)]
pub struct SendArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    /// The snapshot to send
    pub snapshot: OsString,
    /// Send only what differs from this snapshot, which the receiver must have
    #[arg(long, value_name = "BASE")]
    pub from: Option<OsString>,
    #[arg(long, help = CLONE_HELP)]
    pub clone: Option<OsString>,
}

#[derive(Debug, Args)]
pub struct ReceiveArgs {
    #[arg(help = TARGET_HELP)]
    pub target: PathBuf,
    #[arg(long, value_name = "CLONE", help = INTO_HELP)]
    pub into: Option<OsString>,
    #[arg(long, help = FORCE_HELP)]
    pub force: bool,
    /// Read no stream, and free what has arrived of a transfer that was cut
    #[arg(long, conflicts_with = "force")]
    pub abort: bool,
}

#[derive(Debug, Args)]
pub struct ReplicateArgs {
    /// The pool directory or mount point to copy from
    #[arg(value_name = "[HOST:]SOURCE", value_hint = ValueHint::DirPath)]
    #[arg(value_parser = OsStringValueParser::new().try_map(Address::parse))]
    pub source: Address,
    /// The pool directory or mount point to copy to
    #[arg(value_name = "[HOST:]DEST", value_hint = ValueHint::DirPath)]
    #[arg(value_parser = OsStringValueParser::new().try_map(Address::parse))]
    pub dest: Address,
    /// Copy the snapshots of this clone instead of the main tree's
    #[arg(long)]
    pub clone: Option<OsString>,
    #[arg(long, value_name = "CLONE", help = INTO_HELP)]
    pub into: Option<OsString>,
    #[arg(long, help = FORCE_HELP)]
    pub force: bool,
    /// Afterwards, read every common snapshot on both sides, and compare their digests
    #[arg(long)]
    pub verify: bool,
    /// Reach HOST by running COMMAND HOST shardfs ...
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    pub rsh: String,
    /// Limit what is sent, and what --verify reads, to SIZE bytes per second, such as 5M
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size)]
    pub rate: Option<u64>,
    /// Read the passphrase of a local DEST from FILE [default: as for --passphrase-file]
    #[arg(long, value_name = "FILE")]
    pub dest_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    pub output: OutputArgs,
}
