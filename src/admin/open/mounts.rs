//! Finds shardfs mounts in the kernel's table, without touching them, so a dead one is found too.
//! A mount's source is its pool directory and then the part that it shows, with awkward bytes percent-encoded.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::admin::request::Text;
use crate::backend::location::{absolute, resolved};
use crate::error::Dismiss;
use crate::text;

pub const SUBTYPE: &str = "shardfs";
/// Positions in a line of the mount table: see proc_pid_mountinfo(5).
const DEVICE_FIELD: usize = 2;
const ROOT_FIELD: usize = 3;
const MOUNTPOINT_FIELD: usize = 4;

/// The snapshot or the clone that a mount shows. With neither, it shows the whole pool.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub clone: Option<Text>,
    pub snapshot: Option<Text>,
}

impl Part {
    pub fn is_whole(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub pool: PathBuf,
    pub part: Part,
    pub mountpoint: PathBuf,
    /// As `major:minor`.
    pub device: String,
    /// Empty, but for a bind mount of a subdirectory.
    pub subdir: PathBuf,
}

impl Mount {
    /// Whether it is still mounted, with nothing mounted over it.
    pub fn is_on_top(&self) -> bool {
        let table = table();
        let here = |line: &&[u8]| {
            let point = line.split(|byte| *byte == b' ').nth(MOUNTPOINT_FIELD);
            point.is_some_and(|point| unescape_field(point) == self.mountpoint.as_os_str().as_bytes())
        };
        table.split(|byte| *byte == b'\n').rfind(here).and_then(parse).as_ref() == Some(self)
    }
}

fn escape(bytes: &[u8]) -> String {
    let plain = |byte: u8| (byte.is_ascii_graphic() && !b"%,\\".contains(&byte)) || byte == b' ';
    bytes
        .iter()
        .map(|byte| {
            if plain(*byte) {
                char::from(*byte).into()
            } else {
                format!("%{byte:02x}")
            }
        })
        .collect()
}

/// The source to mount a pool, or a part of one, under.
pub fn source_name(pool: &Path, part: &Part) -> String {
    let mut source = escape(pool.as_os_str().as_bytes());
    for (key, name) in [("clone", &part.clone), ("snapshot", &part.snapshot)] {
        if let Some(name) = name {
            source += &format!(",{key}={}", escape(&text::from_text(name)));
        }
    }
    source
}

fn parse_source(source: &[u8]) -> Option<(PathBuf, Part)> {
    let words: Vec<_> = source
        .split(|byte| *byte == b',')
        .map(|word| unescape(word, b'%', 2, 16))
        .collect();
    let (pool, rest) = words.split_first()?;
    let value = |key: &[u8]| rest.iter().find_map(|word| word.strip_prefix(key)).map(text::to_text);
    Some((
        OsString::from_vec(pool.clone()).into(),
        Part {
            clone: value(b"clone="),
            snapshot: value(b"snapshot="),
        },
    ))
}

/// Undoes escapes that are `prefix` and then `digits` digits in `radix`.
fn unescape(mut bytes: &[u8], prefix: u8, digits: usize, radix: u32) -> Vec<u8> {
    let mut plain = Vec::new();
    while let Some((first, rest)) = bytes.split_first() {
        if *first == prefix
            && let Some((code, after)) = rest.split_at_checked(digits)
            && let Ok(code) = str::from_utf8(code)
            && let Ok(byte) = u8::from_str_radix(code, radix)
        {
            plain.push(byte);
            bytes = after;
        } else {
            // What is no escape stands for itself.
            plain.push(*first);
            bytes = rest;
        }
    }
    plain
}

/// A field of the mount table, in which the kernel writes awkward bytes in octal.
pub fn unescape_field(field: &[u8]) -> Vec<u8> {
    unescape(field, b'\\', 3, 8)
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let rest = &fields[fields.iter().position(|field| *field == b"-")? + 1..];
    let kind = rest.first()?;
    if kind.strip_prefix(b"fuse.").or(kind.strip_prefix(b"fuseblk."))? != SUBTYPE.as_bytes() {
        return None;
    }
    let (pool, part) = parse_source(&unescape_field(rest.get(1)?))?;
    Some(Mount {
        pool,
        part,
        mountpoint: OsString::from_vec(unescape_field(fields.get(MOUNTPOINT_FIELD)?)).into(),
        device: String::from_utf8_lossy(fields.get(DEVICE_FIELD)?).into(),
        subdir: OsString::from_vec(unescape_field(fields.get(ROOT_FIELD)?.strip_prefix(b"/")?)).into(),
    })
}

fn table() -> Vec<u8> {
    std::fs::read("/proc/self/mountinfo")
        .ok_because("no mount is seen, and its lock still keeps a mounted pool from a second writer")
        .unwrap_or_default()
}

/// The shardfs mounts that this process can see, the topmost last.
pub fn all() -> Vec<Mount> {
    table().split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// The topmost shardfs mount at a resolved path, whichever directory of its pool it shows.
pub fn on(mountpoint: &Path) -> Option<Mount> {
    all().into_iter().rfind(|mount| mount.mountpoint == mountpoint)
}

/// The innermost mount that holds `path`, which need not exist, and the path from the pool's root.
pub fn holding(path: &Path) -> Option<(Mount, PathBuf)> {
    let path = absolute(path).ok_because("a path that leads nowhere is in no mount")?;
    // Resolving the parent alone never asks the mount itself, which may be dead.
    let beside = path
        .parent()
        .zip(path.file_name())
        .map(|(parent, name)| resolved(parent).join(name));
    let mounts = all();
    beside
        .and_then(|path| innermost(&mounts, &path))
        .or_else(|| innermost(&mounts, &resolved(&path)))
}

fn innermost(mounts: &[Mount], path: &Path) -> Option<(Mount, PathBuf)> {
    let holding = mounts.iter().filter_map(|mount| {
        let Ok(inside) = path.strip_prefix(&mount.mountpoint) else {
            // The path is not below this mount.
            return None;
        };
        Some((mount.clone(), mount.subdir.join(inside)))
    });
    holding.max_by_key(|(mount, _)| mount.mountpoint.as_os_str().len())
}

/// The mount whose root is `path`.
pub fn at(path: &Path) -> Option<Mount> {
    holding(path)
        .filter(|(_, rest)| rest.as_os_str().is_empty())
        .map(|(mount, _)| mount)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_pool_path_survives_the_mount_table() {
        let pool = PathBuf::from(OsString::from_vec(b"/a b/c,d%41\\\xff\n".to_vec()));
        let named = Part {
            clone: Some("a,snapshot=b".into()),
            snapshot: Some(text::to_text(b"%\xff c")),
        };
        for (kind, part) in [("fuse", Part::default()), ("fuseblk", named)] {
            let source = source_name(&pool, &part).replace(' ', "\\040");
            let line = format!("9 1 0:55 / /mnt/x\\040y rw shared:1 - {kind}.shardfs {source} rw");
            let pool = pool.clone();
            let mountpoint = "/mnt/x y".into();
            assert_eq!(
                parse(line.as_bytes()),
                Some(Mount {
                    pool,
                    part,
                    mountpoint,
                    device: "0:55".into(),
                    subdir: "".into()
                })
            );
        }
        assert_eq!(parse(b"9 1 0:55 / /mnt rw - fuse.sshfs host: rw"), None);
    }
}
