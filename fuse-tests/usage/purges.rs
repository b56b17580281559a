//! Finding where the space went, and getting it back from snapshots, as the guide says to.

use serde_json::json;

use super::Site;
use crate::rig::{MIB, noise};

fn number(site: &Site, command: &str, pointer: &str) -> usize {
    let answer = site.sh(&format!("shardfs {command} --json")).json();
    answer.pointer(pointer).unwrap().as_u64().unwrap() as usize
}

#[test]
fn the_figures_are_the_same_mounted_or_not_and_change_no_shard() {
    let site = Site::mounted();
    for (seed, name) in [(1, "kept"), (2, "shared"), (3, "own")] {
        site.write(&format!("mnt/{name}"), noise(seed, seed as usize * MIB));
    }
    site.sh("cd mnt; mkdir .snapshots/a; rm own; mkdir .snapshots/b; rm shared; shardfs clone create . b c; rm .clones/c/shared");
    site.write("mnt/.clones/c/new", noise(4, 4 * MIB));
    let figures = || {
        [
            number(&site, "snapshot list pool --space", "/0/total_bytes"),
            number(&site, "snapshot list pool --space", "/0/unique_bytes"),
            number(&site, "snapshot list pool --space", "/1/unique_bytes"),
            number(&site, "clone list pool --space", "/0/total_bytes"),
            number(&site, "clone list pool --space", "/0/unique_bytes"),
            number(&site, "snapshot delete pool a b --dry-run", "/freed_bytes"),
            number(&site, "purge pool /shared --dry-run", "/freed_bytes"),
        ]
    };
    let mounted = figures();
    assert_eq!(mounted.map(|bytes| (bytes + 1000) / MIB), [6, 3, 0, 5, 4, 5, 2]);
    site.sh("shardfs snapshot list mnt --space").says("3.0 MiB  a");
    site.sh("shardfs unmount mnt");
    let before = site.shard_state();
    assert_eq!(figures()[..6], mounted[..6]);
    site.try_sh("shardfs purge pool /shared").exits(2);
    site.try_sh("shardfs purge pool /shared --yes --dry-run").exits(2);
    assert_eq!(site.shard_state(), before);
    assert_eq!(number(&site, "snapshot delete pool a b", "/freed_bytes"), mounted[5]);
    assert_eq!(site.names("snapshot list pool"), [""; 0]);
    site.sh("shardfs fsck pool");
}

#[test]
fn a_purged_file_leaves_every_mount_at_once_and_the_shards_with_gc() {
    let site = Site::mounted();
    site.sh(
        "mkdir mnt/dir alone; yes the-secret | head -c 3M > mnt/dir/big || true; echo the-secret > mnt/dir/the-secret
        echo kept > mnt/kept; shardfs snapshot create mnt a; mv mnt/dir mnt/moved; shardfs snapshot create mnt b
        shardfs mount pool alone --snapshot a",
    );
    site.python(
        r#"
dated = os.listdir("mnt/.snapshots/.by-time")[0]
paths = ["mnt/.snapshots/a/dir", "mnt/.snapshots/b/moved", "alone/dir", f"mnt/.snapshots/.by-time/{dated}/dir"]
roots = [os.path.dirname(path) for path in paths]
assert all(read(path + "/big") and len(os.listdir(root)) == 2 for path, root in zip(paths, roots))
held = os.open("alone/dir/big", os.O_RDONLY)
sh("shardfs purge mnt /moved --yes > report")
assert not any(os.path.lexists(path) or os.path.lexists(path + "/big") for path in paths)
assert all(os.listdir(root) == ["kept"] and os.stat(root).st_nlink == 2 for root in roots)
assert error_of(lambda: os.read(held, 10))
"#,
    );
    site.sh("cat report").says("Left as they are:\n  /moved\n");
    site.sh("shardfs unmount alone; cat mnt/moved/the-secret; rm -r mnt/moved; shardfs status mnt")
        .says("shardfs gc");
    site.sh("grep -rq the-secret d?; shardfs gc mnt; test -z \"$(grep -rl the-secret d?)\"");
    site.finish();
}

#[test]
fn a_clone_is_purged_by_itself_and_bad_paths_are_refused() {
    let site = Site::mounted();
    site.sh("echo x > mnt/$'odd\\n\\xff'; cd mnt; mkdir .snapshots/s; shardfs clone create . s c; mkdir .clones/c/.snapshots/t");
    for (path, words) in [
        ("odd", "starts with /"),
        ("/a/../b", "no `..`"),
        ("/", "the root cannot be purged"),
        ("/.snapshots/s/odd", "as in the live tree"),
        ("$PWD/mnt/odd", "without the mount point"),
        ("/.clones/c/odd --clone d", "another clone"),
    ] {
        site.refuses(&format!("shardfs purge mnt {path} --yes"), words);
    }
    site.sh("shardfs purge mnt /.clones/c/$'odd\\n\\xff' --dry-run")
        .says("/odd\\n\\xff");
    let report = site
        .sh("shardfs purge mnt /$'odd\\n\\xff' --clone c --yes --json")
        .json();
    assert_eq!(
        (&report["snapshots"], &report["left_count"]),
        (&json!(["t"]), &json!(3))
    );
    site.sh("test -z \"$(ls mnt/.clones/c/.snapshots/t)\"; cat mnt/.snapshots/s/odd*");
    site.finish();
}
