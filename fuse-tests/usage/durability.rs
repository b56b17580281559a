//! What `sync`, `umount` and the mount's flags promise. The daemon is killed the moment that each has returned.

use super::Site;
use super::install::as_installed;
use super::recipes::recipe;

#[test]
fn as_a_block_device_it_waits_for_sync_and_umount() {
    let site = Site::with("", "--blkdev");
    site.python(
        r#"
def unmount():
    checked(libc.umount2(b"mnt", 0))
    assert not os.path.exists("pool/owner"), "the pool is still open"
def sync():
    root = os.open("mnt", os.O_RDONLY)
    checked(libc.syncfs(root))
    signal_daemon(9)
    error_of(lambda: os.close(root))
    sh("flock pool true")
for seed, finish in enumerate([sync, unmount]):
    write(f"mnt/{seed}", noise(seed, MIB))
    finish()
    sh("shardfs mount pool mnt --blkdev")
    assert read(f"mnt/{seed}") == noise(seed, MIB)
"#,
    );
    site.sh(r#"test "$(findmnt -no SOURCE,FSTYPE mnt)" = "$PWD/pool fuseblk.shardfs"
        shardfs status mnt; shardfs snapshot create mnt s; shardfs history mnt/0; shardfs scrub mnt; shardfs gc mnt
        kill $(grep -oE '^.[0-9]+' pool/owner | cut -c2-); flock pool true; test -z "$(findmnt mnt)"
        shardfs mount pool mnt --blkdev"#);
    site.finish();
}

#[test]
fn the_fstab_line_of_the_guide_mounts_remounts_and_unmounts() {
    let site = Site::empty();
    let line = recipe(&site, "Mount at boot", "fuse.shardfs");
    site.write("fstab", line);
    as_installed(
        &site,
        r#"has() { findmnt -no FSTYPE,OPTIONS mnt | grep -E "$1"; }
        shardfs init pool d{0..2}; mount -T fstab -a; mount -T fstab -a; has '^fuseblk.shardfs rw,noatime'
        mount -o remount,ro,nosuid mnt; has ' ro,nosuid'; mount -T fstab -o remount mnt; has ' rw,noatime'
        echo kept > mnt/f; umount mnt; test ! -e pool/owner; shardfs extract out d? --key-file pool/key; grep kept out/f"#,
    );
}

#[test]
fn umount_waits_through_its_helper() {
    let site = Site::empty();
    as_installed(
        &site,
        r#"shardfs init pool d{0..2}; mkdir bound; shardfs mount pool mnt; mkdir mnt/dir
        mount --bind mnt/dir bound; echo x > bound/f; umount bound; test -z "$(findmnt bound)"
        (cd mnt; { umount "$PWD" 2>&1 || true; } | grep busy)
        head -c 20M /dev/urandom > mnt/f; umount mnt; test ! -e pool/owner
        shardfs mount pool mnt; umount -c "$PWD/mnt"; test ! -e pool/owner
        shardfs mount pool mnt; exec 3< mnt/f; umount -l mnt; test -z "$(findmnt mnt)"; exec 3<&-; flock pool true
        shardfs mount pool mnt; kill -9 $(grep -oE '^.[0-9]+' pool/owner | cut -c2-); flock pool true
        umount mnt; test -z "$(findmnt mnt)""#,
    );
}

#[test]
fn a_mount_has_the_flags_that_were_asked_for() {
    let site = Site::empty();
    as_installed(
        &site,
        r#"flags() { test "$(findmnt -no VFS-OPTIONS mnt)" = "$1"; }
        shardfs init pool d{0..2}
        mount -t fuse.shardfs -o allow_other,suid,dev pool mnt; flags rw,noatime
        cp /usr/bin/id mnt; chmod 4755 mnt/id; mknod mnt/null c 1 3; echo x > mnt/null
        test "$(setpriv --reuid 65534 mnt/id -u)" = 0
        mount -o remount,nosuid mnt; flags rw,nosuid,noatime; test "$(setpriv --reuid 65534 mnt/id -u)" = 65534
        mount -o remount,suid,noexec mnt; flags rw,noexec,noatime; mount -o remount,exec mnt; flags rw,noatime; umount mnt
        mount -t fuse.shardfs -o nodev pool mnt; flags rw,nodev,noatime; umount mnt
        shardfs mount pool mnt -o strictatime 2> said; grep noatime said; flags rw,nosuid,nodev,noatime; umount mnt"#,
    );
}

#[test]
fn the_flags_sync_and_dirsync_are_true() {
    let site = Site::empty();
    site.sh("shardfs init pool d{0..2}");
    site.python(
        r#"
for mount, change, check in [
    ("-o dirsync", lambda: os.mkdir("mnt/d"), "test -d mnt/d"),
    ("-o dirsync", lambda: os.rename("mnt/d", "mnt/e"), "test -d mnt/e"),
    ("-o sync", lambda: os.chmod("mnt/e", 0o1777), "test -k mnt/e"),
    ("; shardfs mount pool mnt -o remount,sync", lambda: os.rmdir("mnt/e"), "test ! -e mnt/e"),
]:
    sh(f"shardfs mount pool mnt {mount}")
    change()
    crash()
    sh(f"shardfs mount pool mnt; {check}; shardfs unmount mnt")
"#,
    );
}
