//! Directories and names: renames, odd and long names, link limits, inode numbers, and listings
//! that are read while the directory changes.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirEntryExt, MetadataExt, symlink};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::{Site, fails_with};

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let site = Site::mounted();
    site.sh("mkdir -p mnt/x/dir/inner mnt/y; echo a > mnt/x/a; echo b > mnt/y/b");
    let rename = |from, to, flags| rustix::fs::renameat_with(CWD, site.path(from), CWD, site.path(to), flags);
    fails_with(rename("mnt/x/a", "mnt/y/b", RenameFlags::NOREPLACE), Errno::EXIST);
    fails_with(rename("mnt/x/a", "mnt/y/c", RenameFlags::EXCHANGE), Errno::NOENT);
    fails_with(
        rename("mnt/x/a", "mnt/y/b", RenameFlags::WHITEOUT | RenameFlags::EXCHANGE),
        Errno::INVAL,
    );
    rename("mnt/x/a", "mnt/y/c", RenameFlags::NOREPLACE).unwrap();
    rename("mnt/x/dir", "mnt/y/b", RenameFlags::EXCHANGE).unwrap();
    site.remount();
    site.holds("mnt/x/dir", "b\n");
    site.holds("mnt/y/c", "a\n");
    assert_eq!(site.sh("stat -c %h mnt/x mnt/y mnt/y/b").stdout, "2\n3\n3\n");
    site.finish();
}

#[test]
fn names_are_bytes_kept_exactly() {
    let site = Site::mounted();
    let path = |name: &[u8]| site.path("mnt").join(OsStr::from_bytes(name));
    let mut names: BTreeSet<Vec<u8>> = (1..=255)
        .filter(|byte| !b"/.".contains(byte))
        .map(|byte| vec![byte])
        .collect();
    names.extend(
        [
            "\u{e9}",
            "e\u{301}",
            "trailing ",
            "...",
            "CON",
            "con",
            ".snapshot",
            "a\r\nb",
        ]
        .map(Vec::from),
    );
    names.insert(vec![0xff; 255]);
    for name in &names {
        fs::write(path(name), name).unwrap();
    }
    fails_with(fs::write(path(&[b'n'; 256]), ""), Errno::NAMETOOLONG);
    fails_with(fs::metadata(path(&[b'n'; 256])), Errno::NAMETOOLONG);
    site.remount();
    let listed = fs::read_dir(site.path("mnt"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_vec());
    assert_eq!(listed.collect::<BTreeSet<_>>(), names);
    for name in &names {
        assert_eq!(&fs::read(path(name)).unwrap(), name);
    }
    assert_eq!(rustix::fs::statvfs(site.path("mnt")).unwrap().f_namemax, 255);
    site.finish();
}

#[test]
fn the_reserved_names_are_ordinary_below_the_root() {
    let site = Site::mounted();
    site.sh("mkdir -p mnt/d/.snapshots mnt/e; echo mine > mnt/d/.clones; shardfs snapshot create mnt s");
    fails_with(fs::create_dir(site.path("mnt/.snapshots")), Errno::EXIST);
    for reserved in ["mnt/.snapshots", "mnt/.clones"] {
        fails_with(fs::remove_dir(site.path(reserved)), Errno::PERM);
        fails_with(fs::rename(site.path(reserved), site.path("mnt/moved")), Errno::PERM);
        fails_with(fs::rename(site.path("mnt/e"), site.path(reserved)), Errno::PERM);
        fails_with(fs::write(site.path(reserved).join("file"), ""), Errno::PERM);
    }
    site.holds("mnt/.snapshots/s/d/.clones", "mine\n");
    site.finish();
}

#[test]
fn links_have_limits() {
    let site = Site::mounted();
    let target = "t".repeat(4095);
    symlink(&target, site.path("mnt/soft")).unwrap();
    fails_with(
        symlink(target.clone() + "t", site.path("mnt/softer")),
        Errno::NAMETOOLONG,
    );
    site.write("mnt/0", "");
    let link = |n: u32| fs::hard_link(site.path("mnt/0"), site.path(format!("mnt/{n}")));
    for n in 1..65_000 {
        link(n).unwrap();
    }
    fails_with(link(65_000), Errno::MLINK);
    site.remount();
    assert_eq!(fs::read_link(site.path("mnt/soft")).unwrap().as_os_str(), &*target);
    assert_eq!(fs::metadata(site.path("mnt/77")).unwrap().nlink(), 65_000);
    assert_eq!(fs::read_dir(site.path("mnt")).unwrap().count(), 65_001);
    site.finish();
}

#[test]
fn inode_numbers_are_distinct_and_stable() {
    let site = Site::mounted();
    site.sh("mkdir mnt/d; touch mnt/d/f mnt/g; mkdir mnt/.snapshots/{s,t}
        shardfs clone create mnt s c; mkdir mnt/.clones/c/.snapshots/u");
    let numbers = "find mnt mnt/.snapshots mnt/.clones mnt/.clones/c/.snapshots -exec stat -c '%i %n' {} + | sort";
    let before = site.sh(numbers).stdout;
    let distinct: HashSet<_> = before.lines().map(|line| line.split(' ').next()).collect();
    assert_eq!((distinct.len(), before.lines().count()), (23, 23), "{before}");
    site.sh("shardfs unmount mnt; rm -r pool/index; shardfs mount pool mnt");
    assert_eq!(site.sh(numbers).stdout, before);
    for dir in ["mnt", "mnt/.snapshots", "mnt/.clones", "mnt/.snapshots/s/d"] {
        for entry in fs::read_dir(site.path(dir)).unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), fs::metadata(entry.path()).unwrap().ino(), "{entry:?}");
        }
    }
    site.finish();
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_others_come_and_go() {
    let site = Site::mounted();
    let path = |kind: &str, n: usize| site.path(format!("mnt/{kind}-{n:060}"));
    for n in 0..1000 {
        for kind in ["stays", "goes"] {
            fs::write(path(kind, n), "").unwrap();
        }
    }
    let mut seen = HashSet::new();
    for (step, entry) in fs::read_dir(site.path("mnt")).unwrap().enumerate() {
        assert!(
            seen.insert(entry.unwrap().path()) && step < 10_000,
            "an entry came twice, or the listing has no end"
        );
        fs::write(path("new", step), "").unwrap();
        if step < 1000 {
            fs::remove_file(path("goes", step * 7 % 1000)).unwrap();
        }
    }
    assert!((0..1000).all(|n| seen.contains(&path("stays", n))));
    for entry in fs::read_dir(site.path("mnt")).unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
    assert_eq!(site.sh("ls -a mnt").stdout, ".\n..\n");
    site.finish();
}

#[test]
fn a_tree_may_be_deeper_than_any_path() {
    let site = Site::mounted();
    site.sh(
        "mkdir mnt/.snapshots/empty; mkdir -p mnt/$(printf 'twenty-letters-long/%.0s' {1..400})
        test $(shardfs snapshot diff mnt empty | wc -l) = 400; mkdir mnt/.snapshots/deep; rm -r mnt/twenty*",
    );
    site.finish();
}
