//! The ioctls of `chattr` and `lsattr`, which the kernel passes on in two layouts.

use linux_raw_sys::general::{FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE, FS_XFLAG_NODUMP, fsxattr};
use linux_raw_sys::ioctl::{FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_SETFLAGS};

use crate::error::{Error, Result};
use crate::fs::items::FileFlags;

/// Each flag, and its bit in the first field of an `fsxattr`.
const EXTENDED: [(FileFlags, u32); 3] = [
    (FileFlags::IMMUTABLE, FS_XFLAG_IMMUTABLE),
    (FileFlags::APPEND_ONLY, FS_XFLAG_APPEND),
    (FileFlags::NO_DUMP, FS_XFLAG_NODUMP),
];

#[derive(Clone, Copy)]
pub enum Layout {
    Plain,
    Extended,
}

pub enum Ioctl {
    Get(Layout),
    Set(Result<FileFlags>),
    Other,
}

impl Ioctl {
    pub fn parse(command: u32, input: &[u8]) -> Self {
        let word = || match input.split_first_chunk() {
            Some((word, rest)) => Ok((u32::from_ne_bytes(*word), rest)),
            None => Err(Error::Invalid("the flags are cut short".into())),
        };
        match command {
            FS_IOC_GETFLAGS => Self::Get(Layout::Plain),
            FS_IOC_FSGETXATTR => Self::Get(Layout::Extended),
            FS_IOC_SETFLAGS => Self::Set(word().map(|(bits, _)| FileFlags(bits))),
            FS_IOC_FSSETXATTR => Self::Set(word().and_then(|(bits, rest)| from_extended(bits, rest))),
            _ => Self::Other,
        }
    }
}

/// The fields after the flags are extent sizes and a project, none of which is kept.
fn from_extended(mut bits: u32, rest: &[u8]) -> Result<FileFlags> {
    let mut flags = FileFlags::NONE;
    for (flag, bit) in EXTENDED {
        if bits & bit != 0 {
            flags.0 |= flag.0;
            bits &= !bit;
        }
    }
    if bits == 0 && rest.iter().all(|byte| *byte == 0) {
        Ok(flags)
    } else {
        Err(Error::Unsupported)
    }
}

impl Layout {
    pub fn encode(self, flags: FileFlags) -> Vec<u8> {
        match self {
            Self::Plain => flags.0.to_ne_bytes().into(),
            Self::Extended => {
                let bits: u32 = EXTENDED
                    .iter()
                    .filter(|(flag, _)| flags.has(*flag))
                    .map(|(_, bit)| bit)
                    .sum();
                let mut bytes = bits.to_ne_bytes().to_vec();
                bytes.resize(size_of::<fsxattr>(), 0);
                bytes
            }
        }
    }
}
