//! The ioctls of `chattr` and `lsattr`, which the kernel passes on in two layouts.
//! A bit or a field of the extended layout that cannot be kept is refused, and never dropped.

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
    Set(FileFlags),
    Other,
}

impl Ioctl {
    pub fn parse(command: u32, input: &[u8]) -> Result<Self> {
        match command {
            FS_IOC_GETFLAGS => Ok(Self::Get(Layout::Plain)),
            FS_IOC_FSGETXATTR => Ok(Self::Get(Layout::Extended)),
            FS_IOC_SETFLAGS => {
                let (bits, _) = split_bits(input)?;
                Ok(Self::Set(FileFlags(bits)))
            }
            FS_IOC_FSSETXATTR => {
                let (bits, rest) = split_bits(input)?;
                Ok(Self::Set(from_extended(bits, rest)?))
            }
            _ => Ok(Self::Other),
        }
    }
}

/// The word of flags that opens either layout, and what follows it.
fn split_bits(input: &[u8]) -> Result<(u32, &[u8])> {
    let Some((word, rest)) = input.split_first_chunk() else {
        return Err(Error::Invalid("the flags are cut short".into()));
    };
    Ok((u32::from_ne_bytes(*word), rest))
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
