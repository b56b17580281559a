//! File handles, which are what an NFS client holds, and the times by which it judges its cache.

use super::Site;

#[test]
fn a_handle_outlives_the_mount_and_leads_to_the_same_place() {
    let site = Site::mounted();
    site.python(r#"
sh("""cd mnt; mkdir -p a/b; echo live > a/b/f; mkdir .snapshots/s; shardfs clone create . s c; mkdir .clones/c/.snapshots/t""")
dated = ".snapshots/.by-time/" + os.listdir("mnt/.snapshots/.by-time")[0]
roots = [".", ".snapshots/s", ".clones/c", ".clones/c/.snapshots/t", dated]
dirs = [".snapshots", ".clones", ".snapshots/.by-time"] + [os.path.normpath(f"{root}/{dir}") for root in roots for dir in ["", "a/b"]]
handles = [(handle_of(f"mnt/{dir}"), dir) for dir in dirs] + [(handle_of(f"mnt/{root}/a/b/f"), b"live\n") for root in roots]
for handle, want in handles:
    sh("shardfs unmount mnt; shardfs mount pool mnt")
    assert by_handle(handle) == want, want
    assert os.listdir("mnt") == ["a"]
"#);
    site.finish();
}

#[test]
fn a_handle_is_stale_once_its_file_has_gone_and_is_never_another_s() {
    let site = Site::mounted();
    site.python(r#"
stale = lambda handle, mount="mnt": error_of(lambda: by_handle(handle, mount)) == "ESTALE"
sh("cd mnt; mkdir dir gone; touch deleted kept; mkdir .snapshots/{s,old}; shardfs clone create . s c")
dir, gone, deleted, kept, old = (handle_of(f"mnt/{name}") for name in ["dir", "gone", "deleted", "kept", ".snapshots/old/kept"])
sh("cd mnt; rm -r gone deleted; rmdir .snapshots/old")
assert stale(gone) and stale(deleted) and stale(old)

sh("mkdir alone; shardfs mount pool alone --clone c")
assert stale(kept, "alone") and stale(handle_of("mnt/.snapshots/s/kept"), "alone")
sh("shardfs unmount alone")

sh("shardfs snapshot rollback mnt s; shardfs unmount mnt; shardfs mount pool mnt")
assert by_handle(dir) == "dir" and stale(kept)

# A crash takes an inode number back, and the next file gets it.
sh("shardfs unmount mnt; mkdir before; cp -a d? pool before; shardfs mount pool mnt; touch mnt/lost")
lost = handle_of("mnt/lost")
number = os.stat("mnt/lost").st_ino
sh("shardfs unmount mnt; rm -r d? pool; mv before/* .; shardfs mount pool mnt; touch mnt/other")
assert os.stat("mnt/other").st_ino == number and stale(lost)
"#);
    site.finish();
}

#[test]
fn the_time_of_a_list_of_volumes_moves_when_it_changes() {
    let site = Site::mounted();
    site.python(
        r#"
for dir, change in [
    (".snapshots", "shardfs snapshot create mnt a"),
    (".snapshots/.by-time", "mkdir mnt/.snapshots/b"),
    (".clones", "shardfs clone create mnt a c"),
    (".snapshots", "shardfs snapshot delete mnt b"),
]:
    before = os.stat(f"mnt/{dir}").st_mtime_ns
    sh(change)
    after = os.stat(f"mnt/{dir}").st_mtime_ns
    assert after > before, change
sh("touch mnt/f; shardfs unmount mnt; shardfs mount pool mnt")
assert os.stat("mnt/.snapshots").st_mtime_ns == after
"#,
    );
    site.finish();
}

#[test]
fn each_snapshot_has_a_time_of_its_own_for_a_name() {
    let site = Site::mounted();
    site.sh(r#"cd mnt; for n in {1..5}; do echo $n > f; mkdir .snapshots/$n; done
        test "$(ls -A .snapshots | xargs)" = '1 2 3 4 5'; test "$(cat .snapshots/.by-time/*/f | xargs)" = '1 2 3 4 5'
        first=$(ls .snapshots/.by-time | head -1); created=$(shardfs snapshot list . --json | grep -om1 '20[-0-9T:]*' | head -1)
        test $first = $(date -ud $created +@GMT-%Y.%m.%d-%H.%M.%S); shardfs history .snapshots/.by-time/$first/f
        for change in "mkdir .snapshots/.by-time/x" "rmdir .snapshots/.by-time" "rmdir .snapshots/.by-time/$first" \
            "touch .snapshots/.by-time/$first/f" "ls .snapshots/.by-time/@GMT-2001.02.30-00.00.00"; do
            if $change; then exit 1; fi
        done
        shardfs snapshot create . .by-time; grep 5 .snapshots/.by-time/f"#);
    site.finish();
}
