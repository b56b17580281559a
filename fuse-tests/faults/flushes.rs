//! The order of the real system calls. ext4 commits its whole journal with any fsync, so a power cut
//! can miss a forgotten flush that another filesystem would punish.

use std::ops::Range;
use std::path::Path;

use super::eio::Failure;
use super::trace::{Action, Call};
use crate::rig::{MIB, Rig};

const END: usize = usize::MAX;

fn is_segment(call: &Call) -> bool {
    call.path.iter().any(|name| name == "segments")
}

/// The index is derived, and the others are notes for processes that are running.
fn must_last(call: &Call) -> bool {
    !["pool/index", "pool/owner", "pool/log"]
        .iter()
        .any(|name| call.path.starts_with(name))
}

/// Requires a flush that lies wholly between two lines of the trace.
#[track_caller]
fn expect_flush(calls: &[Call], path: &Path, within: Range<usize>, why: &str) {
    let fits = |call: &Call| within.start <= call.began && call.ended < within.end;
    let found = calls
        .iter()
        .any(|call| call.action == Action::Flush && call.path == path && fits(call));
    assert!(found, "no flush of {path:?} {why}");
}

/// Requires that the first flush of a segment file covers every folder up to its shard, before the line `limit`.
/// A head that follows flushes the shard's directory too, so only what comes before the next step counts.
#[track_caller]
fn expect_linked(calls: &[Call], file: &Path, limit: usize) {
    let flush = calls
        .iter()
        .find(|call| call.action == Action::Flush && call.path == file);
    let flush = flush.unwrap_or_else(|| panic!("no flush of {file:?}"));
    let within = flush.ended..next_step(calls, flush).min(limit);
    for folder in file.ancestors().skip(1).take(3) {
        expect_flush(calls, folder, within.clone(), &format!("for the entry of {file:?}"));
    }
}

/// The line at which a call's thread goes on to change another file, and so relies on this one.
fn next_step(calls: &[Call], after: &Call) -> usize {
    let goes_on = |call: &&Call| call.action != Action::Flush && call.path != after.path;
    let mut later = calls
        .iter()
        .filter(|call| call.thread == after.thread && call.began > after.ended);
    later.find(goes_on).map_or(END, |call| call.began)
}

/// Requires write < flush < rename < flush of the directory < the next step, and that `expected` were all replaced.
#[track_caller]
fn check_replacements(calls: &[Call], expected: &[&str]) {
    let mut replaced = Vec::new();
    for rename in calls.iter().filter(|call| must_last(call)) {
        let Action::Rename { from } = &rename.action else {
            continue;
        };
        let fills_draft =
            |call: &&Call| call.action == Action::Write && call.path == *from && call.began < rename.began;
        let write = calls.iter().rfind(fills_draft).expect("the draft was written");
        expect_flush(calls, from, write.ended..rename.began, "before its rename");
        let why = format!("after the rename to {:?}", rename.path);
        expect_flush(
            calls,
            rename.path.parent().unwrap(),
            rename.ended..next_step(calls, rename),
            &why,
        );
        replaced.push(rename.path.as_path());
    }
    for name in expected {
        assert!(
            replaced.contains(&Path::new(name)),
            "{name} was not replaced, only {replaced:?}"
        );
    }
}

/// Requires that each of `shards` has been given pieces by the line `acknowledged`, and that they are durable then.
#[track_caller]
fn check_segments(calls: &[Call], shards: &[&str], acknowledged: usize) {
    let before: Vec<_> = calls
        .iter()
        .filter(|call| is_segment(call) && call.began < acknowledged)
        .collect();
    for call in &before {
        match call.action {
            Action::Write => expect_flush(calls, &call.path, call.ended..acknowledged, "after a write"),
            Action::Create => expect_linked(calls, &call.path, acknowledged),
            _ => {}
        }
    }
    for shard in shards {
        for action in [Action::Create, Action::Write] {
            let found = before
                .iter()
                .any(|call| call.action == action && call.path.starts_with(shard));
            assert!(found, "no {action:?} of a segment file in {shard}");
        }
    }
}

/// Requires that `path` was made, and that its entry was durable before the next step.
#[track_caller]
fn check_made(calls: &[Call], path: &str) {
    let path = Path::new(path);
    let made = calls
        .iter()
        .find(|call| call.path == path)
        .unwrap_or_else(|| panic!("{path:?} was not made"));
    expect_flush(
        calls,
        path.parent().unwrap(),
        made.ended..next_step(calls, made),
        &format!("after making {path:?}"),
    );
}

#[test]
fn init_flushes_all_that_it_makes() {
    let rig = Rig::empty();
    let calls = rig.trace("shardfs init pool d0 new/d1");
    check_replacements(
        &calls,
        &["d0/label", "d0/label.copy", "d0/head", "pool/pool.toml", "pool/anchor"],
    );
    check_segments(&calls, &["d0", "new/d1"], END);
    for path in ["pool", "d0", "new", "new/d1", "pool/key"] {
        check_made(&calls, path);
    }
    let key = calls
        .iter()
        .rfind(|call| call.action == Action::Write && call.path == Path::new("pool/key"))
        .unwrap();
    expect_flush(
        &calls,
        &key.path,
        key.ended..next_step(&calls, key),
        "before anything is signed with it",
    );
}

#[test]
fn fsync_returns_only_after_every_flush() {
    let rig = Rig::empty();
    rig.want("big", MIB);
    rig.sh("shardfs init pool d0 d1 d2");
    let calls = rig.trace(
        "shardfs mount pool mnt
        for name in first second; do dd if=want/big of=mnt/$name bs=1M conv=fsync; done
        shardfs unmount mnt",
    );
    for name in ["mnt/first", "mnt/second"] {
        let fsync = calls
            .iter()
            .find(|call| call.action == Action::Flush && call.path == Path::new(name))
            .unwrap();
        check_segments(&calls, &["d0", "d1", "d2"], fsync.ended);
    }
    check_segments(&calls, &[], END);
    check_replacements(&calls, &["d0/head", "d1/head", "d2/head", "pool/anchor"]);
}

#[test]
fn a_replace_flushes_the_new_shard_before_it_ends() {
    let rig = Rig::filled(3, "", 200_000);
    let calls = rig.trace("shardfs shard replace pool d0 d3");
    check_made(&calls, "d3");
    check_segments(&calls, &["d3"], END);
    check_replacements(&calls, &["d3/label", "d3/label.copy", "d3/head", "pool/pool.toml"]);
}

#[test]
fn what_a_killed_writer_left_is_flushed_before_the_log_goes_on() {
    let rig = Rig::mounted(3, "");
    // The second commit lies past the one that the head names, so nothing shows that it was flushed.
    rig.store("first", 20_000);
    rig.store("second", 20_000);
    rig.kill();
    let left = ["d0", "d1", "d2"].map(|shard| rig.segment_files(shard).pop().unwrap());
    let calls = rig.trace("shardfs snapshot create pool s");
    let goes_on = calls
        .iter()
        .find(|call| call.action == Action::Create && is_segment(call))
        .unwrap();
    for file in &left {
        let file = file.strip_prefix(rig.path("")).unwrap();
        expect_linked(&calls, file, goes_on.began);
    }
}

#[test]
fn a_file_that_failed_is_dropped_from_the_page_cache() {
    let rig = Rig::empty().with_eio();
    rig.sh("shardfs init pool d0 d1 d2");
    rig.begin_failure("d2", Failure::Writes("segments"));
    let calls = rig.trace("shardfs snapshot create pool s");
    let failed = calls
        .iter()
        .find(|call| call.action == Action::Create && is_segment(call) && call.path.starts_with("d2"));
    let evictions = calls
        .iter()
        .filter(|call| call.action == Action::Evict && call.path == failed.unwrap().path);
    // Pages that are on their way to the disk at the failure can be dropped only later, at the release.
    assert!(evictions.count() >= 2);
}
