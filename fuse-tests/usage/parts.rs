//! A snapshot or a clone that is mounted by itself, alone or beside the pool.

use super::Site;
use super::install::as_installed;

/// A mounted pool with the snapshot `s`, its clone `c`, and the mount points `one` and `two`.
fn with_clone() -> Site {
    let site = Site::mounted();
    site.sh("mkdir one two mnt/dir; echo first > mnt/dir/f; mkdir mnt/.snapshots/s; shardfs clone create mnt s c");
    site
}

#[test]
fn a_file_has_one_number_in_every_snapshot() {
    let site = with_clone();
    site.sh(
        r#"echo second > mnt/dir/f; mkdir mnt/.snapshots/t; shardfs snapshot create mnt u --clone c
        shardfs mount pool one --snapshot s; grep first one/dir/f; test "$(ls -A one)" = dir -a ! -e one/.snapshots
        for other in '--snapshot t' '--snapshot s' '--clone c --snapshot u' '--clone c'; do
            shardfs mount pool two $other; test "$(stat -c %i one/{,dir,dir/f})" = "$(stat -c %i two/{,dir,dir/f})"
            shardfs unmount two
        done"#,
    );
    site.refuses("touch one/new", "Read-only");
    site.refuses("shardfs mount pool one -o remount,rw", "cannot be changed");
    site.refuses("shardfs mount pool two --snapshot absent", "no snapshot named");
    site.sh("shardfs unmount one");
    site.finish();
}

#[test]
fn what_is_mounted_is_not_deleted() {
    let site = with_clone();
    site.sh("shardfs snapshot create mnt u --clone c; shardfs mount pool one --snapshot s; shardfs mount pool two -o clone=c,snapshot=u");
    site.refuses("shardfs snapshot delete mnt s", "in use by the mount at");
    site.refuses("rmdir mnt/.snapshots/s", "busy");
    site.refuses("shardfs clone delete mnt c", "in use by the mount at");
    site.sh("umount -i one two; shardfs snapshot delete mnt s; shardfs clone delete mnt c");
    site.finish();
}

#[test]
fn the_daemon_serves_mounts_in_any_order_and_stays_for_the_last() {
    let site = with_clone();
    site.sh(
        r#"shardfs unmount mnt; shardfs mount pool one --snapshot s; shardfs mount pool two --clone c --blkdev
        shardfs mount pool mnt; shardfs unmount one; echo main > mnt/g; shardfs unmount mnt
        echo clone > two/g; shardfs snapshot create pool t; umount -i two; test ! -e pool/owner
        shardfs mount pool mnt & shardfs mount pool one --clone c; wait $!; grep main mnt/g; grep clone one/g
        shardfs mount pool two --snapshot t --foreground & until mountpoint -q two; do sleep 0.05; done
        kill $!; wait $!; test -z "$(findmnt two)""#,
    );
    site.refuses("shardfs mount pool two --clone c", "the clone is mounted at");
    site.refuses("shardfs mount pool two", "is mounted at");
    site.sh(
        r#"kill $(grep -oE '^.[0-9]+' pool/owner | cut -c2-); flock pool true; test -z "$(findmnt mnt; findmnt one)"
        shardfs fsck pool; shardfs mount pool one --snapshot s --read-only"#,
    );
    site.refuses("shardfs mount pool mnt", "takes no writes");
    site.sh("shardfs unmount one");
}

#[test]
fn a_clone_s_mount_as_a_target_means_that_clone() {
    let site = with_clone();
    site.sh(
        "shardfs mount pool one --clone c; shardfs snapshot create one own; echo second | tee one/dir/f mnt/dir/f
        shardfs history one/dir/f | grep own; shardfs snapshot rollback one own
        grep first one/dir/f one/.snapshots/own/dir/f; grep second mnt/dir/f; test ! -e one/.clones",
    );
    assert_eq!(site.names("snapshot list mnt"), ["s"]);
    site.sh("shardfs snapshot schedule one --daily 3; shardfs snapshot schedule one")
        .says("3 daily");
    site.sh("shardfs snapshot schedule pool")
        .says("hourly, 0 daily, 0 weekly");
    site.sh("shardfs unmount one");
    site.finish();
}

#[test]
fn a_clone_is_changed_through_its_own_mount_and_is_the_same_through_both() {
    let site = with_clone();
    site.refuses(
        "exec 3< mnt/.clones/c/dir/f; shardfs mount pool one --clone c",
        "close them first",
    );
    site.python(r#"
guest = "mnt/.clones/c"
host = "one"
def look(top):
    return sh(f"cd {top}; for name in dir/f dir/g h; do [ ! -e $name ] || (stat -c '%n %s %a %h %y' $name; cat $name; getfattr -d $name); done; ls -R")
look(guest)
sh("shardfs mount pool one --clone c")
for change in ["echo more >> dir/f", "printf X | dd of=dir/f conv=notrunc status=none", "chmod 600 dir/f", "ln dir/f h",
               "setfattr -n user.a -v 1 h", "chattr +d h", "mv dir/f dir/g", "truncate -s 2 h", "rm h", "cp dir/g dir/f",
               "rm dir/g", "mkdir new", "rmdir new"]:
    before = look(host)
    assert "Read-only file system" in sh(f"cd {guest}; ! ({change}) 2>&1"), change
    assert look(host) == look(guest) == before, change
    sh(f"cd {host}; {change}")
    assert look(host) == look(guest) and (look(host) != before or "chattr" in change), change

write(f"{host}/open", noise(0, MIB))
fd = os.open(f"{guest}/open", os.O_RDONLY | os.O_DIRECT)
sh(f"rm {host}/open; shardfs gc mnt")
buffer = mmap.mmap(-1, MIB)
assert os.preadv(fd, [buffer], 0) == MIB and buffer[:] == noise(0, MIB)
os.close(fd)

fd, view = mapped(f"{host}/mapped", 8192)
view[:3] = b"abc"
other = os.open(f"{guest}/mapped", os.O_RDONLY)
assert os.pread(other, 3, 0) == b"abc"
view[0:1] = b"A"
assert os.pread(other, 3, 0) == b"Abc"
assert error_of(lambda: mmap.mmap(other, 8192, prot=mmap.PROT_READ)) == "ENODEV"
view.close()
os.close(fd)
os.close(other)
last = look(host)
sh("shardfs unmount one")
assert look(guest) == last
sh(f"echo again >> {guest}/dir/f")
"#);
    site.finish();
}

#[test]
fn nothing_asks_for_mapped_pages_that_an_outage_would_lose() {
    let site = with_clone();
    site.sh("shardfs mount pool one --clone c; echo old > one/mapped; sync one");
    site.python(
        r#"
leave = later_outage()
meddle = Later("! shardfs unmount one && ! shardfs sync pool && ! shardfs snapshot create pool no")
come_back = Later("mv away/* .; until shardfs sync pool && shardfs status pool; do sleep 0.1; done; shardfs sync pool")
other = os.open("mnt/.clones/c/mapped", os.O_RDONLY)
fd, view = mapped("one/mapped", 4096)
assert view[:3] == b"old"
leave.run()
view[:3] = b"new"
assert error_of(lambda: os.pread(other, 3, 0)) == "EIO"
meddle.run()
come_back.run()
assert view[:3] == b"new" == os.pread(other, 3, 0)
"#,
    );
    site.sh("shardfs unmount one");
    site.finish();
}

#[test]
fn fstab_mounts_a_clone_once() {
    let site = with_clone();
    as_installed(
        &site,
        r#"echo "$PWD/pool $PWD/one fuse.shardfs clone=c 0 0" > fstab; mount -T fstab -a; mount -T fstab -a
        test $(findmnt -n one | wc -l) = 1; echo inside > one/g; umount one"#,
    );
    site.holds("mnt/.clones/c/g", "inside\n");
    site.finish();
}
