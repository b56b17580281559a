//! What one file can do: holes, allocation, extended attributes, ACLs, locks, and life without a name.
//! Whatever is stored is looked at again after a fresh mount, past the kernel's caches.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rustix::fs::{AtFlags, CWD, FallocateFlags, FlockOperation, Mode, OFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use super::{AS_NOBODY, Site, fails_with};
use crate::rig::{MIB, eventually, noise};

const M: u64 = MIB as u64;

fn open(site: &Site, name: &str) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(site.path(name))
        .unwrap()
}

fn used_bytes(site: &Site) -> u64 {
    site.sh("shardfs sync mnt; shardfs status mnt --json").json()["used_bytes"]
        .as_u64()
        .unwrap()
}

#[test]
fn holes_take_no_space_and_can_be_found() {
    let site = Site::mounted();
    let file = open(&site, "mnt/sparse");
    file.write_all_at(&noise(1, 3 * MIB), 10 * M).unwrap();
    file.set_len(1 << 40).unwrap();
    rustix::fs::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 11 * M, M).unwrap();
    drop(file);
    site.remount();
    let file = open(&site, "mnt/sparse");
    let seek = |to| rustix::fs::seek(&file, to);
    assert_eq!(seek(SeekFrom::Hole(0)), Ok(0));
    assert_eq!(seek(SeekFrom::Data(0)), Ok(10 * M));
    assert_eq!(seek(SeekFrom::Data(10 * M + 5)), Ok(10 * M + 5));
    assert_eq!(seek(SeekFrom::Hole(10 * M)), Ok(11 * M));
    assert_eq!(seek(SeekFrom::Data(11 * M)), Ok(12 * M));
    assert_eq!(seek(SeekFrom::Hole(12 * M)), Ok(13 * M));
    for past in [
        SeekFrom::Data(13 * M),
        SeekFrom::Hole(1 << 40),
        SeekFrom::Data(u64::MAX),
        SeekFrom::Hole(u64::MAX),
    ] {
        fails_with(seek(past), Errno::NXIO);
    }
    assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * M);
    let mut read = vec![1; 3 * MIB];
    let mut expected = noise(1, 3 * MIB);
    expected[MIB..2 * MIB].fill(0);
    file.read_exact_at(&mut read, 10 * M).unwrap();
    assert!(read == expected);
    drop(file);
    site.finish();
}

#[test]
fn fallocate_grows_zeroes_and_refuses() {
    let site = Site::mounted();
    let file = open(&site, "mnt/f");
    let allocate = |flags, at, len| rustix::fs::fallocate(&file, flags, at, len);
    file.write_all_at(b"abcdefgh", 0).unwrap();
    allocate(FallocateFlags::empty(), 0, 10).unwrap();
    allocate(FallocateFlags::KEEP_SIZE, 0, M).unwrap();
    allocate(FallocateFlags::ZERO_RANGE, 2, 2).unwrap();
    allocate(FallocateFlags::ZERO_RANGE, 7, 5).unwrap();
    fails_with(allocate(FallocateFlags::COLLAPSE_RANGE, 0, 4096), Errno::OPNOTSUPP);
    fails_with(allocate(FallocateFlags::empty(), 0, 1 << 55), Errno::NOSPC);
    drop(file);
    site.remount();
    site.holds("mnt/f", b"ab\0\0efg\0\0\0\0\0");
    site.finish();
}

#[test]
fn a_file_ends_at_one_exbibyte() {
    let site = Site::mounted();
    let file = open(&site, "mnt/f");
    let limit = 1 << 60;
    file.write_all_at(b"z", limit - 1).unwrap();
    fails_with(file.write_at(b"z", limit), Errno::FBIG);
    fails_with(file.set_len(limit + 1), Errno::FBIG);
    fails_with(
        rustix::fs::fallocate(&file, FallocateFlags::empty(), limit, 1),
        Errno::FBIG,
    );
    drop(file);
    site.remount();
    assert_eq!(
        site.sh("tail -c 2 mnt/f; stat -c %s mnt/f").stdout,
        format!("\0z{limit}\n")
    );
    site.finish();
}

#[test]
fn extended_attributes_keep_their_rules_and_limits() {
    let site = Site::mounted();
    site.write("mnt/f", "");
    let path = site.path("mnt/f");
    let set = |name: &str, value: &[u8], flags| rustix::fs::setxattr(&path, name, value, flags);
    let get = |name: &str, room: usize| {
        let mut value = vec![0; room];
        rustix::fs::getxattr(&path, name, &mut value[..]).map(|len| value[..len].to_vec())
    };
    let largest = noise(1, 65536);
    let longest = format!("user.{}", "n".repeat(250));
    fails_with(set("user.a", b"1", XattrFlags::REPLACE), Errno::NODATA);
    set("user.a", b"1", XattrFlags::CREATE).unwrap();
    fails_with(set("user.a", b"2", XattrFlags::CREATE), Errno::EXIST);
    set("user.a", &largest, XattrFlags::REPLACE).unwrap();
    fails_with(set("user.a", &[0; 65537], XattrFlags::empty()), Errno::TOOBIG);
    fails_with(set(&format!("{longest}n"), b"", XattrFlags::empty()), Errno::RANGE);
    fails_with(set("unknown.a", b"", XattrFlags::empty()), Errno::OPNOTSUPP);
    fails_with(set("user.", b"", XattrFlags::empty()), Errno::INVAL);
    for name in [&longest, "trusted.t", "security.s", "user.gone"] {
        set(name, b"", XattrFlags::empty()).unwrap();
    }
    rustix::fs::removexattr(&path, "user.gone").unwrap();
    fails_with(rustix::fs::removexattr(&path, "user.gone"), Errno::NODATA);
    site.remount();
    assert!(get("user.a", 65536).unwrap() == largest);
    assert_eq!(get(&longest, 9), Ok(Vec::new()));
    fails_with(get("user.a", 100), Errno::RANGE);
    fails_with(get("user.gone", 100), Errno::NODATA);
    assert_eq!(site.sh("getfattr -m - mnt/f | grep -c '^[a-z]*\\.'").stdout, "4\n");
    let mut refusal = None;
    for n in 0..300 {
        if let Err(errno) = set(&format!("user.{n:0250}"), b"", XattrFlags::empty()) {
            refusal = Some(errno);
            break;
        }
    }
    assert_eq!(
        refusal,
        Some(Errno::NOSPC),
        "the list of names must stay short enough to read"
    );
    site.sh("getfattr -m - mnt/f");
    site.finish();
}

#[test]
fn acls_and_privilege_bits_behave_as_on_the_host() {
    let site = Site::with("", "--allow-other -o suid");
    let exercise = format!(
        "umask 027; try() {{ {AS_NOBODY} sh -c \"$1\" 2>/dev/null && echo yes: $1 || echo no: $1; }}
        echo secret > f; try 'cat f'; setfacl -m u:nobody:rw f; try 'cat f'; try 'echo >> f'
        chmod g-w f; try 'echo >> f'; try 'setfacl -b f'; try 'setfattr -n user.a f'
        mkdir d; setfacl -m u:nobody:rwx -m d:u:nobody:rwx -m d:o::r d
        mkdir d/sub; touch d/file; mkfifo d/fifo; ln -s file d/link; try 'touch d/sub/mine'
        touch plain; setfacl -m u:1:r plain; setfacl -b plain; mkdir bare; setfacl -dm u:1:r bare; setfacl -k bare
        mkdir -m 2777 group; chgrp 77 group; try 'mkdir group/sub'; try 'touch group/file'
        try 'chmod g+s group/file'; try 'touch group/acl'; chmod 2755 group/acl; try 'setfacl -m u:1:r group/acl'
        for mode in 6777 6767; do
            for f in write cut open allocate copy chown root; do echo x > $f$mode; chmod $mode $f$mode; done
            try \"echo >> write$mode\"; try \"truncate -s 1 cut$mode\"; try \": > open$mode\"
            try \"fallocate -l 9 allocate$mode\"; chown 5 chown$mode; echo >> root$mode
            try \"cat root$mode 1<> copy$mode\"; stat --cached=always -c '%n %a' *$mode
        done
        for f in capable owned; do
            touch $f; setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 $f
        done
        echo >> capable; chown 5 owned"
    );
    let describe = "find . -mindepth 1 -printf '%p %M %U %G\\n' | sort; find . -mindepth 1 ! -type l | sort | xargs getfattr -dm -";
    site.sh("mkdir -m 755 host mnt/guest");
    let run = |dir: &str, script: &str| site.sh(&format!("cd {dir}; {script}")).stdout;
    assert_eq!(run("mnt/guest", &exercise), run("host", &exercise));
    let expected = run("host", describe);
    for _ in 0..2 {
        let found = run("mnt/guest", describe);
        let differing: Vec<_> = found
            .lines()
            .zip(expected.lines())
            .filter(|(ours, host)| ours != host)
            .collect();
        assert!(found == expected, "{differing:#?}");
        site.remount();
    }
    site.finish();
}

#[test]
fn locks_exclude_other_openers() {
    let site = Site::mounted();
    let first = open(&site, "mnt/f");
    let second = open(&site, "mnt/f");
    rustix::fs::flock(&first, FlockOperation::LockExclusive).unwrap();
    fails_with(
        rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared),
        Errno::AGAIN,
    );
    site.sh("shardfs snapshot create mnt s; flock -n mnt/.snapshots/s/f true");
    rustix::fs::flock(&first, FlockOperation::Unlock).unwrap();
    rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared).unwrap();

    rustix::fs::fcntl_lock(&first, FlockOperation::LockExclusive).unwrap();
    site.try_sh("! sqlite3 mnt/f 'create table t(a)'")
        .exits(0)
        .says("locked");
    drop(first);
    drop(second);
    site.sh("sqlite3 mnt/f 'create table t(a)'");
    site.finish();
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    let site = Site::mounted();
    let temporary = || {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::open(site.path("mnt"), flags, Mode::RUSR).unwrap());
        file.write_all(&noise(1, MIB)).unwrap();
        file
    };
    let kept = temporary();
    let dropped = temporary();
    assert_eq!(
        (kept.metadata().unwrap().nlink(), site.sh("ls -A mnt").stdout.as_str()),
        (0, "")
    );
    let by_number = format!("/proc/self/fd/{}", kept.as_raw_fd());
    rustix::fs::linkat(CWD, by_number, CWD, site.path("mnt/named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(kept);
    drop(dropped);
    site.sh("shardfs gc mnt");
    site.remount();
    site.holds("mnt/named", noise(1, MIB));
    eventually("the unnamed file is freed", || used_bytes(&site) < 3 * M / 2);
    site.finish();
}

#[test]
fn an_unlinked_file_lives_until_it_is_closed_or_the_daemon_dies() {
    let site = Site::mounted();
    let unlinked = |name: &str| {
        site.write(name, noise(1, 4 * MIB));
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_DIRECT)
            .open(site.path(name))
            .unwrap();
        fs::remove_file(site.path(name)).unwrap();
        file
    };
    let closed = unlinked("mnt/a");
    let orphaned = unlinked("mnt/b");
    site.sh("shardfs gc mnt; test -z \"$(ls -A mnt)\"");
    closed.write_all_at(&noise(2, MIB), 4 * M).unwrap();
    let mut read = vec![0; 5 * MIB];
    closed.read_exact_at(&mut read, 0).unwrap();
    assert!(read == [noise(1, 4 * MIB), noise(2, MIB)].concat());
    assert_eq!(closed.metadata().unwrap().nlink(), 0);
    drop(closed);
    eventually("the closed file is freed", || used_bytes(&site) < 5 * M);
    site.kill();
    drop(orphaned);
    site.sh("shardfs fsck pool; shardfs mount pool mnt");
    eventually("the orphan is freed", || used_bytes(&site) < M);
    site.finish();
}

#[test]
fn appenders_never_overwrite_each_other() {
    let site = Site::mounted();
    site.sh("for who in a b c; do for n in $(seq 300); do echo $who$n >> mnt/log; done & done; wait");
    site.remount();
    assert_eq!(site.sh("sort -u mnt/log | wc -l").stdout, "900\n");
    site.finish();
}
