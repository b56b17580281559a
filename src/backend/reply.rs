//! What came of asking a shard, and what an error says about it.
//! Only an answer says anything about what the shard holds.

use std::io::{self, ErrorKind};

#[derive(Debug)]
pub enum Reply<T> {
    Given(T),
    /// The shard answered, and what was asked for is not there.
    Absent,
    /// An error, a timeout or a shard that has gone. It may be there all the same.
    NoAnswer(io::Error),
}

impl<T> From<io::Result<T>> for Reply<T> {
    fn from(outcome: io::Result<T>) -> Self {
        match outcome {
            Ok(given) => Self::Given(given),
            Err(error) if error.kind() == ErrorKind::NotFound => Self::Absent,
            Err(error) => Self::NoAnswer(error),
        }
    }
}

/// Whether an error is about the whole shard, so that asking it again at once is of no use.
pub fn is_silence(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::TimedOut)
}

/// Whether an error says that the device has no room.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
