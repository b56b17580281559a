//! The one place where an error becomes an errno.
//! The match names every variant, so a new error cannot become EIO unnoticed.

use fuser::Errno;

use crate::error::Error;

pub fn errno(error: Error) -> Errno {
    Errno::from_i32(match error {
        Error::NotFound => libc::ENOENT,
        Error::Exists => libc::EEXIST,
        Error::NotDirectory => libc::ENOTDIR,
        Error::IsDirectory => libc::EISDIR,
        Error::NotEmpty => libc::ENOTEMPTY,
        Error::NameTooLong => libc::ENAMETOOLONG,
        Error::FileTooLarge => libc::EFBIG,
        Error::XattrTooLarge => libc::ERANGE,
        Error::NoXattr => libc::ENODATA,
        Error::TooManyLinks => libc::EMLINK,
        Error::PastEnd => libc::ENXIO,
        Error::CrossVolume => libc::EXDEV,
        Error::NotPermitted => libc::EPERM,
        Error::Unsupported => libc::EOPNOTSUPP,
        Error::Stale => libc::ESTALE,
        Error::NoSpace => libc::ENOSPC,
        Error::OverQuota => libc::EDQUOT,
        Error::Interrupted => libc::EINTR,
        Error::Invalid(_) => libc::EINVAL,
        Error::ReadOnly(_) | Error::Suspended(_) => libc::EROFS,
        Error::Busy(_) => libc::EBUSY,
        Error::Lost(_)
        | Error::Unanswered(_)
        | Error::Cold { .. }
        | Error::Corrupt(_)
        | Error::NoQuorum(_)
        | Error::Failed(_) => {
            // EIO says nothing of the cause, so the log does.
            log::error!("{error}");
            libc::EIO
        }
    })
}
