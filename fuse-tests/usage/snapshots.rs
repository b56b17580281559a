//! Snapshots: taking, listing, deleting, rolling back, comparing and scheduling them, on a mounted pool
//! and on one that is not.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;

use rustix::io::Errno;
use serde_json::json;

use super::{Site, fails_with};
use crate::rig::{MIB, eventually, noise};

/// Runs `check` with the mount point as the target, and again on a pool that `prepare` left unmounted.
fn mounted_and_not(prepare: &str, check: impl Fn(&Site, &str)) {
    for target in ["mnt", "pool"] {
        let site = Site::mounted();
        site.sh(prepare);
        if target == "pool" {
            site.sh("shardfs unmount mnt");
        }
        check(&site, target);
        site.sh("if mountpoint -q mnt; then shardfs unmount mnt; fi; shardfs fsck pool");
    }
}

#[test]
fn a_snapshot_holds_open_files_and_is_durable_at_once() {
    let site = Site::mounted();
    for (name, take) in [("a", "shardfs snapshot create mnt a"), ("b", "mkdir mnt/.snapshots/b")] {
        let mut file = File::create(site.path("mnt/f")).unwrap();
        file.write_all(name.as_bytes()).unwrap();
        site.sh(take);
        file.write_all(b" and later").unwrap();
        site.kill();
        site.sh("shardfs mount pool mnt");
        site.holds(&format!("mnt/.snapshots/{name}/f"), name);
    }
    site.finish();
}

#[test]
fn a_snapshot_holds_what_was_stored_through_a_shared_mapping() {
    let site = Site::mounted();
    site.write("mnt/f", vec![0; MIB]);
    let file = File::options().read(true).write(true).open(site.path("mnt/f")).unwrap();
    // SAFETY: the mapping is checked, is as long as the file, and is not used after it is unmapped.
    unsafe {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let map = libc::mmap(std::ptr::null_mut(), MIB, access, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(map, libc::MAP_FAILED);
        let bytes = std::slice::from_raw_parts_mut(map.cast::<u8>(), MIB);
        bytes.copy_from_slice(&noise(1, MIB));
        site.sh("shardfs snapshot create pool s");
        bytes.copy_from_slice(&noise(2, MIB));
        site.sh("shardfs snapshot rollback mnt s");
        libc::munmap(map, MIB);
    }
    drop(file);
    site.holds("mnt/f", noise(1, MIB));
    site.holds(
        &format!("mnt/.snapshots/{}/f", site.names("snapshot list mnt")[1]),
        noise(2, MIB),
    );
    site.finish();
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let site = Site::mounted();
    site.sh("mkdir -p mnt/d/e; echo old > mnt/f; setfattr -n user.a mnt/f; mkdir mnt/.snapshots/s; echo new > mnt/f");
    for change in [
        "echo >> f",
        ": > f",
        "touch g",
        "touch f",
        "chmod 0 f",
        "chown 1 .",
        "rm -f f",
        "rmdir d/e",
        "mkdir n",
        "mv f g",
        "ln f g",
        "ln -s f g",
        "mkfifo g",
        "setfattr -n user.b f",
        "setfattr -x user.a f",
        "setfacl -m u:1:r f",
    ] {
        site.refuses(&format!("cd mnt/.snapshots/s; {change}"), "Read-only file system");
    }
    site.holds("mnt/.snapshots/s/f", "old\n");
    site.finish();
}

#[test]
fn snapshots_are_listed_oldest_first_and_bad_names_are_refused() {
    mounted_and_not("mkdir mnt/.snapshots/zebra", |site, target| {
        site.sh(&format!(
            "for name in 'an apple' $'\\xff' größe; do shardfs snapshot create {target} \"$name\"; done"
        ));
        assert_eq!(
            site.names(&format!("snapshot list {target}")),
            ["zebra", "an apple", "\u{fffd}ff", "größe"]
        );
        let listed = site.sh(&format!("shardfs snapshot list {target} --json")).json();
        listed[0]["created"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap();
        for bad in ["''", ".", "..", "a/b", "$'a\\nb'", &"n".repeat(256)] {
            site.refuses(&format!("shardfs snapshot create {target} {bad}"), "bad snapshot name");
        }
        site.refuses(&format!("shardfs snapshot create {target} zebra"), "already exists");
        for verb in ["delete", "rollback", "diff"] {
            site.refuses(
                &format!("shardfs snapshot {verb} {target} absent"),
                "no snapshot named \"absent\"",
            );
        }
        site.refuses(
            &format!("shardfs snapshot list {target} --clone absent"),
            "no clone named",
        );
        site.sh(&format!(
            "shardfs snapshot delete {target} $'\\xff'; shardfs snapshot delete {target} zebra"
        ));
        assert_eq!(site.names(&format!("snapshot list {target}")), ["an apple", "größe"]);
    });
}

#[test]
fn the_snapshot_directory_follows_every_change_at_once() {
    let site = Site::with("", "--show-snapshots");
    site.sh(
        "test ! -e mnt/.snapshots/s; echo 1 > mnt/f; shardfs snapshot create mnt s; grep 1 mnt/.snapshots/s/f
        shardfs snapshot delete mnt s; test ! -e mnt/.snapshots/s
        echo 2 > mnt/f; mkdir mnt/.snapshots/s; grep 2 mnt/.snapshots/s/f",
    );
    assert_eq!(
        site.sh("LC_ALL=C ls -A mnt mnt/.snapshots").stdout,
        "mnt:\n.clones\n.snapshots\nf\n\nmnt/.snapshots:\ns\n"
    );
    fails_with(fs::create_dir(site.path("mnt/.snapshots/s")), Errno::EXIST);
    fails_with(fs::create_dir(site.path("mnt/.snapshots/a\nb")), Errno::INVAL);
    let unread = File::open(site.path("mnt/.snapshots/s")).unwrap();
    site.sh("rmdir mnt/.snapshots/s; shardfs gc mnt; test -z \"$(ls mnt/.snapshots)\"");
    drop(unread);
    site.finish();
}

#[test]
fn a_dry_run_tells_what_deleting_frees() {
    let prepare = "head -c 8M /dev/urandom > mnt/only; head -c 4M /dev/urandom > mnt/shared
        mkdir mnt/.snapshots/s; rm mnt/only; shardfs gc mnt";
    mounted_and_not(prepare, |site, target| {
        let freed = |flag: &str| {
            site.sh(&format!("shardfs snapshot delete {target} s --json {flag}"))
                .json()["freed_bytes"]
                .as_u64()
                .unwrap()
        };
        let promised = freed("--dry-run");
        let before = site.shard_bytes();
        assert!((8 << 20..9 << 20).contains(&promised), "{promised}");
        assert_eq!(freed(""), promised);
        assert!(site.sh(&format!("shardfs gc {target} --json")).json()["freed_bytes"].is_u64());
        assert!(site.shard_bytes() < before - 11 * MIB);
    });
}

#[test]
fn a_rollback_leaves_nothing_cached_keeps_later_snapshots_and_can_be_undone() {
    let survey = "cd mnt; for path in . f gone new d d/f d/gone d/new link kind; do
            stat -c '%n %F %s %a %h %y' $path || true; cat $path || true; getfattr -dm - $path || true
        done 2>&1; ls -AR";
    let prepare =
        "cd mnt; mkdir d kind; for f in f gone d/f d/gone; do echo old > $f; done; ln -s f link; mkdir .snapshots/s";
    let change = "cd mnt; for f in f new d/f d/new; do echo new > $f; done; rm gone d/gone; ln -sfn d/f link
        rmdir kind; echo file > kind; chmod 700 . d; setfacl -m u:1:r .; setfattr -n user.a f; mkdir .snapshots/later";
    for unmounted in [false, true] {
        let site = Site::mounted();
        let roll_back = |name: &str| {
            let command = format!("shardfs snapshot rollback pool {name}");
            if unmounted {
                site.sh(&format!("shardfs unmount mnt; {command}; shardfs mount pool mnt"))
            } else {
                site.sh(&command)
            }
        };
        site.sh(prepare);
        let old = site.sh(survey).stdout;
        site.sh(change);
        let new = site.sh(survey).stdout;
        let done = roll_back("s");
        assert_eq!(site.sh(survey).stdout, old);
        let names = site.names("snapshot list mnt");
        assert_eq!(names[..2], ["s", "later"]);
        done.says(&names[2]);
        site.sh("echo written > mnt/d/new; touch mnt/new");
        roll_back(&names[2]);
        assert_eq!(site.sh(survey).stdout, new);
        site.finish();
    }
}

#[test]
fn a_file_held_open_across_a_rollback_cannot_touch_the_restored_one() {
    let site = Site::mounted();
    site.sh("echo old > mnt/f; mkdir mnt/.snapshots/s");
    let mut held = File::create(site.path("mnt/f")).unwrap();
    site.sh("cd mnt; shardfs snapshot rollback . s; grep old f");
    fails_with(held.write_all(b"late"), Errno::STALE);
    drop(held);
    site.holds("mnt/f", "old\n");
    site.finish();
}

#[test]
fn rollbacks_succeed_beside_readers_and_writers() {
    let site = Site::mounted();
    site.sh(
        r#"mkdir mnt/d; for name in a b; do echo $name | tee mnt/f > mnt/d/f; mkdir mnt/.snapshots/$name; done
        touch busy; trap 'rm -f busy' EXIT
        for load in 'cat mnt/f mnt/d/f' 'ls -lR mnt' 'cp -r pool/pool.toml mnt/d/g' 'touch mnt/x; mv mnt/x mnt/y'; do
            while [ -e busy ]; do eval "$load" || true; done &> /dev/null &
        done
        for name in $(printf 'a b %.0s' {1..15}); do
            shardfs snapshot rollback mnt $name; test "$(cat mnt/f mnt/d/f | uniq)" = $name
        done
        rm busy; wait"#,
    );
    site.finish();
}

#[test]
fn commands_on_an_unmounted_pool_take_turns() {
    let site = Site::empty();
    site.sh("shardfs init pool a b c
        for n in 1 2 3 4; do shardfs snapshot create pool s$n & started+=($!); done
        for command in ${started[@]}; do wait $command; done; shardfs fsck pool");
    assert_eq!(site.names("snapshot list pool").len(), 4);
}

#[test]
fn diff_reports_each_kind_of_change() {
    let prepare =
        "cd mnt; mkdir dir; for f in same edited removed from dir/inside; do echo $f > $f; done; mkdir .snapshots/a
        echo more >> edited; rm removed; mv from dir/to; touch $'new\\nline\\e'; mkdir .snapshots/b; mv dir moved";
    mounted_and_not(prepare, |site, target| {
        let diff = |between: &str| {
            let mut changes = site
                .sh(&format!("shardfs snapshot diff {target} {between} --json"))
                .json();
            changes
                .as_array_mut()
                .unwrap()
                .sort_by_key(|change| change["path"].to_string());
            changes
        };
        let expected = json!([
            {"change": "renamed", "path": "/dir/to", "from": "/from"},
            {"change": "modified", "path": "/edited"},
            {"change": "added", "path": "/new\nline\u{1b}"},
            {"change": "removed", "path": "/removed"},
        ]);
        assert_eq!(diff("a b"), expected);
        assert_eq!(
            diff("b"),
            json!([{"change": "renamed", "path": "/moved", "from": "/dir"}])
        );
        assert_eq!(diff("a a"), json!([]));
        let text = site
            .sh(&format!("shardfs snapshot diff {target} a b"))
            .says("/from -> /dir/to")
            .stdout;
        assert!(text.lines().count() == 4 && !text.contains('\u{1b}'), "{text}");
    });
}

#[test]
fn history_lists_the_distinct_versions() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir d .snapshots/before; echo 1 > d/f; mkdir .snapshots/{one,same}; echo 22 > d/f
        mkdir .snapshots/two; echo 333 > d/f; shardfs clone create . one c; echo 4444 > .clones/c/d/f; ln -s mnt ../alias");
    let paths = |command: &str| {
        let versions = site.sh(&format!("{command} --json")).json();
        json!(
            versions
                .as_array()
                .unwrap()
                .iter()
                .map(|version| &version["path"])
                .collect::<Vec<_>>()
        )
    };
    let all = json!(["/.snapshots/one/d/f", "/.snapshots/two/d/f", "/d/f"]);
    for path in ["mnt/d/f", "alias/d/f", "mnt/d/../d/f", "mnt/.snapshots/two/d/f"] {
        assert_eq!(paths(&format!("shardfs history {path}")), all);
    }
    assert_eq!(paths("cd mnt/d; shardfs history f"), all);
    assert_eq!(paths("shardfs history mnt/.clones/c/d/f"), json!(["/.clones/c/d/f"]));
    assert_eq!(
        paths("rm -r mnt/d; shardfs history mnt/d/f"),
        json!(all.as_array().unwrap()[..2])
    );
    site.refuses("shardfs history mnt/never", "no snapshot");
    site.refuses("shardfs history pool/key", "not in a mounted shardfs");
    site.finish();
}

#[test]
fn the_schedule_is_kept_by_the_daemon_and_spares_named_snapshots() {
    let site = Site::empty();
    site.sh(
        "shardfs init pool d{0..5}; shardfs snapshot create pool auto-daily-2001-01-01
        shardfs snapshot schedule pool --daily 1; shardfs mount pool mnt",
    );
    let count = |prefix: &str| {
        site.names("snapshot list mnt")
            .iter()
            .filter(|name| name.starts_with(prefix))
            .count()
    };
    eventually("the daily snapshot is taken", || count("auto-daily") == 2);
    site.sh("echo kept > mnt/f; shardfs snapshot schedule mnt --hourly 2 --monthly 1");
    eventually("the other snapshots are taken", || {
        count("auto-hourly") > 0 && count("auto-monthly") == 1
    });
    site.remount();
    site.sh("shardfs snapshot schedule mnt")
        .says("2 hourly, 1 daily, 0 weekly and 1 monthly");
    site.sh("grep kept mnt/.snapshots/auto-monthly*/f; test -d mnt/.snapshots/auto-daily-2001-01-01");
    site.finish();
}

#[test]
fn tools_that_walk_the_root_see_only_live_files() {
    let site = Site::mounted();
    site.sh(
        "mkdir mnt/d src; for n in $(seq 50); do echo $n > mnt/d/f; mkdir mnt/.snapshots/s$n; done
        shardfs clone create mnt s1 c; echo source > src/g",
    );
    assert_eq!(site.sh("find mnt").stdout, "mnt\nmnt/d\nmnt/d/f\n");
    assert_eq!(
        site.sh("du -a mnt | wc -l; tar -c mnt | tar -t | wc -l").stdout,
        "3\n3\n"
    );
    site.sh("chown -R 7:7 mnt; rsync -a --delete src/ mnt/; diff -r src mnt");
    assert_eq!(
        site.sh("du -s mnt/.snapshots/* | wc -l; stat -c %u mnt/.snapshots/s9/d/f")
            .stdout,
        "50\n0\n"
    );
    site.finish();
}

#[test]
fn a_file_and_its_snapshot_are_two_files() {
    let site = Site::mounted();
    site.sh(
        "echo old > mnt/f; mkdir mnt/.snapshots/s; test ! mnt/f -ef mnt/.snapshots/s/f; cp mnt/.snapshots/s/f mnt/f
        echo new > mnt/f; touch -r mnt/.snapshots/s/f mnt/f",
    );
    site.try_sh("diff mnt/f mnt/.snapshots/s/f").exits(1);
    site.sh("cp mnt/.snapshots/s/f mnt/f");
    site.holds("mnt/f", "old\n");
    site.finish();
}
