//! Real ext4 disks on loop devices, which can lose their power or their cable.
//! A loop device is freed when its filesystem is unmounted, which the rig sees to.

use crate::rig::Rig;

/// EXT4_IOC_SHUTDOWN with EXT4_GOING_FLAGS_NOLOGFLUSH. Flag 0 would flush everything first, and 1 the journal.
const SHUT_DOWN: &str = "import fcntl, os, struct, sys
for disk in sys.argv[1:]: fcntl.ioctl(os.open(disk, os.O_RDONLY), 0x8004587D, struct.pack(\"I\", 2))";

/// Keeps ext4 from flushing what it was not asked to: on a timer, or before a rename.
const MOUNT_OPTIONS: &str = "commit=600,noauto_da_alloc";

impl Rig {
    /// Makes each of some directories an ext4 disk of its own.
    #[track_caller]
    pub fn ext4(&self, disks: &str, mib: usize) {
        self.sh(&format!(
            "for d in {disks}; do mkdir $d; truncate -s {mib}M image-$d; mkfs.ext4 -q -b 4096 -m 0 image-$d; done"
        ));
        self.attach(disks);
    }

    /// Drops all that the disks have not flushed. They stay mounted, and give EIO.
    #[track_caller]
    pub fn yank(&self, disks: &str) {
        // Anywhere else, the call would stop the disk that the tests run on.
        self.sh(&format!(
            "for d in {disks}; do mountpoint -q $d; done; python3 -IS -c '{SHUT_DOWN}' {disks}"
        ));
    }

    /// Mounts yanked disks afresh, even while a daemon has files open on them.
    #[track_caller]
    pub fn replug(&self, disks: &str) {
        self.sh(&format!("umount -l {disks}"));
        self.attach(disks);
    }

    /// `mount -o loop` would reuse a device that is still held, and with it the filesystem that was shut down.
    #[track_caller]
    fn attach(&self, disks: &str) {
        self.sh(&format!(
            "for d in {disks}; do
                device=$(losetup --find --show image-$d)
                mount -t ext4 -o {MOUNT_OPTIONS} $device $d || {{ losetup --detach $device; exit 1; }}
                losetup --detach $device
            done"
        ));
    }
}
