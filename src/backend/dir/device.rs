//! What lies under a directory, as the mount table tells: which free space it draws on, and on which block
//! device. Subvolumes and datasets have device numbers of their own, though they share both.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use rustix::fs::StatVfs;

use super::gauge::Gauge;
use crate::error::Dismiss;

#[derive(Clone, Debug, Default)]
pub struct Device {
    /// Equal for directories that draw on the same free space.
    pub space_id: u64,
    /// The block device's entry in sysfs, which goes when the disk does.
    entry: Option<PathBuf>,
    /// Present if the filesystem counts writes late.
    pub gauge: Option<Gauge>,
    /// On ext4, for root: how many of the free blocks not even root can have.
    withheld_blocks: Option<u64>,
}

/// What the mount table says of one mount.
struct Mount<'a> {
    number: &'a str,
    kind: &'a str,
    source: &'a str,
}

fn find_mount(table: &str, id: u64) -> Option<Mount<'_>> {
    let line = table
        .lines()
        .find(|line| line.split(' ').next() == Some(&id.to_string()))?;
    let (_, filesystem) = line.split_once(" - ")?;
    let mut fields = filesystem.split(' ');
    Some(Mount {
        number: line.split(' ').nth(2)?,
        kind: fields.next()?,
        source: fields.next()?,
    })
}

impl Mount<'_> {
    fn space_id(&self) -> u64 {
        let space = if self.kind == "zfs" {
            self.source.split_once('/').map_or(self.source, |(zpool, _)| zpool)
        } else {
            self.number
        };
        let mut hasher = DefaultHasher::new();
        (self.kind, space).hash(&mut hasher);
        hasher.finish()
    }

    fn withheld_blocks(&self) -> Option<u64> {
        const HARMLESS: &str = "the blocks that ext4 keeps for root are then not counted on";
        if self.kind != "ext4" || !rustix::process::geteuid().is_root() {
            return None;
        }
        let device = self.entry()?.canonicalize().ok_because(HARMLESS)?;
        let settings = PathBuf::from("/sys/fs/ext4").join(device.file_name()?);
        let text = fs::read_to_string(settings.join("reserved_clusters")).ok_because(HARMLESS)?;
        text.trim().parse().ok_because(HARMLESS)
    }

    fn entry(&self) -> Option<PathBuf> {
        // btrfs has a number that is no device's, so its source is asked instead.
        let number = if self.kind == "btrfs" && self.source.starts_with("/dev/") {
            let device = rustix::fs::stat(self.source)
                .ok_because("a disk that goes is still noticed by its label")?
                .st_rdev;
            format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device))
        } else {
            self.number.to_owned()
        };
        Some(PathBuf::from("/sys/dev/block").join(number)).filter(|entry| entry.exists())
    }
}

impl Device {
    /// The device under the mount with this id. `number` is the directory's own device number.
    pub fn of(mount_id: Option<u64>, number: u64) -> Self {
        let table = fs::read("/proc/self/mountinfo")
            .ok_because("without a mount table, the directory's own device number must do")
            .unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        match mount_id.and_then(|id| find_mount(&table, id)) {
            Some(mount) => Self {
                space_id: mount.space_id(),
                entry: mount.entry(),
                gauge: ["btrfs", "zfs"]
                    .contains(&mount.kind)
                    .then(|| Gauge::of(mount.space_id())),
                withheld_blocks: mount.withheld_blocks(),
            },
            None => Self {
                space_id: number,
                ..Self::default()
            },
        }
    }

    /// The free room that only root may use, if this process is root.
    pub fn privileged_bytes(&self, stats: &StatVfs) -> u64 {
        let Some(withheld) = self.withheld_blocks else {
            return 0;
        };
        let blocks = stats.f_bfree.saturating_sub(stats.f_bavail).saturating_sub(withheld);
        blocks.saturating_mul(stats.f_frsize)
    }

    /// Whether the device is known to have gone. An entry that cannot be looked up proves nothing.
    pub fn has_gone(&self) -> bool {
        self.entry
            .as_ref()
            .is_some_and(|entry| entry.try_exists().is_ok_and(|exists| !exists))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subvolumes_and_datasets_share_their_space() {
        let table = "\
            1 9 0:40 /a /a rw shared:1 - btrfs /dev/sda rw\n\
            2 9 0:40 /b /b rw - btrfs /dev/sda rw\n\
            3 9 0:41 / /c rw - zfs tank/c rw\n\
            4 9 0:42 / /d rw - zfs tank rw\n\
            5 9 0:43 / /e rw - zfs tank2/c rw\n\
            10 9 0:44 / /f rw - tmpfs disk rw\n\
            11 9 0:45 / /g rw - tmpfs disk rw\n";
        let ids = [1, 2, 3, 4, 5, 10, 11].map(|id| find_mount(table, id).unwrap().space_id());
        let first_like = ids.map(|id| ids.iter().position(|other| *other == id).unwrap());
        assert_eq!(first_like, [0, 0, 2, 2, 4, 5, 6]);
    }

    #[test]
    fn a_device_has_gone_when_its_entry_has() {
        let entry = tempfile::tempdir().unwrap();
        let device = Device {
            entry: Some(entry.path().into()),
            ..Device::default()
        };
        assert!(!device.has_gone());
        drop(entry);
        assert!(device.has_gone());
    }
}
