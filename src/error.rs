//! The one error type. Each variant names a situation; `mount` maps them to errno in one match.
//! An error is handled, passed on, or dismissed with a reason.

use std::fmt::Display;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is longer than 255 bytes")]
    NameTooLong,
    #[error("the file would pass the largest size")]
    FileTooLarge,
    #[error("the extended attribute is too large")]
    XattrTooLarge,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("too many links")]
    TooManyLinks,
    #[error("the offset is past the last data")]
    PastEnd,
    #[error("the two paths are in different volumes")]
    CrossVolume,
    #[error("not permitted")]
    NotPermitted,
    #[error("not supported")]
    Unsupported,
    #[error("the volume was deleted or rolled back")]
    Stale,
    #[error("the pool is full: delete files or snapshots, or add a shard")]
    NoSpace,
    #[error("the quota is used up: delete files, or raise it with `shardfs quota`")]
    OverQuota,
    #[error("stopped before the end; run the command again to resume")]
    Interrupted,
    #[error("{0}")]
    Invalid(String),
    #[error("read-only: {0}")]
    ReadOnly(String),
    /// Changes are refused until shards come back.
    #[error("suspended: {0}")]
    Suspended(String),
    /// The shards that answered prove that more is damaged than parity can restore.
    #[error("data lost: {0}")]
    Lost(String),
    /// It cannot be had now, but a shard that gave no answer may hold it. Nothing may be given up for this.
    #[error("{0}")]
    Unanswered(String),
    /// A change that has done nothing yet needs a tree node that is not in memory. It is tried again once that is.
    #[error("a tree node is not in memory")]
    Cold { addr: u64, len: u32 },
    /// Verified bytes that make no sense.
    #[error("bad structure: {0}")]
    Corrupt(String),
    /// Too few shards answer.
    #[error("{0}")]
    NoQuorum(String),
    /// Another process holds the pool.
    #[error("{0}")]
    Busy(String),
    #[error("{0}")]
    Failed(String),
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        Self::Failed(message)
    }
}

/// Fails with `Invalid` unless `holds`.
#[expect(
    clippy::fn_params_excessive_bools,
    reason = "as in `assert!`, the argument is the condition itself"
)]
pub fn require(holds: bool, otherwise: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::Invalid(otherwise.into()))
    }
}

/// Adds what was being done to a foreign error.
pub trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Error::Failed(format!("{doing}: {error}")))
    }
}

/// The way to go on without an error. Clippy forbids `.ok()`, `let _ =` and `drop`, so that none vanishes unexplained.
pub trait Dismiss<T>: Sized {
    /// The value, if there is one. An error goes to the debug log, with the reason why it does no harm.
    fn ok_because(self, reason: &str) -> Option<T>;

    /// The same where the value is of no use either.
    fn ignore_because(self, reason: &str) {
        self.ok_because(reason);
    }
}

impl<T, E: Display> Dismiss<T> for Result<T, E> {
    fn ok_because(self, reason: &str) -> Option<T> {
        match self {
            Ok(value) => Some(value),
            Err(error) => {
                log::debug!("{error} ({reason})");
                None
            }
        }
    }
}
