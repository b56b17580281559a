//! Who may do what: an ordinary user's own pool, and other users on root's mount.

use super::{AS_NOBODY, Site};
use crate::rig::BINARY;

/// Puts the binary where any user can run it.
fn share_binary(site: &Site) {
    site.sh(&format!("install -D -m 755 '{BINARY}' bin/shardfs"));
}

#[test]
fn a_mount_is_closed_to_others_unless_it_allows_them() {
    let site = Site::mounted();
    site.refuses(&format!("echo x > mnt/f; {AS_NOBODY} cat mnt/f"), "Permission denied");
    site.finish();
}

#[test]
fn others_get_their_permissions_in_snapshots_and_no_control() {
    let site = Site::with("", "--allow-other");
    share_binary(&site);
    site.sh(
        "cd mnt; chmod 777 .; echo x | tee public secret granted; chmod 600 secret granted
        setfacl -m u:nobody:r granted; mkdir -m 700 private; touch private/f; setfattr -n trusted.t public
        mkdir .snapshots/s; shardfs clone create . s c; chmod 644 secret",
    );
    let other = |script: &str| site.try_sh(&format!("{AS_NOBODY} sh -ec '{script}'"));
    other("cd mnt; cat secret .snapshots/s/public .snapshots/s/granted; touch mine .clones/c/mine").exits(0);
    assert_eq!(other("getfattr -m - mnt/public").stdout, "");
    assert_eq!(site.sh("stat -c %u:%g mnt/mine").stdout, "65534:65534\n");
    for script in [
        "cat mnt/.snapshots/s/secret",
        "cat mnt/.snapshots/s/private/f",
        "cat mnt/.clones/c/secret",
        "mkdir mnt/.snapshots/t",
        "rmdir mnt/.snapshots/s",
        "mkdir mnt/.clones/c/.snapshots/t",
        "bin/shardfs snapshot delete mnt s",
        "bin/shardfs snapshot create pool t",
    ] {
        other(script).exits(1).says("Permission denied");
    }
    other("chmod 777 mnt/.snapshots").exits(1);
    other("mv mnt/.snapshots mnt/taken").exits(1);
    // The daemon checks its caller, even if the socket's mode has been opened up.
    site.sh("chmod 755 pool; chmod 666 pool/control");
    other("bin/shardfs snapshot delete mnt s")
        .exits(1)
        .says("only the pool's owner or root");
    other("bin/shardfs unmount mnt")
        .exits(1)
        .says("only the pool's owner or root");
    assert_eq!(site.names("snapshot list mnt"), ["s"]);
    site.finish();
}

#[test]
fn an_ordinary_user_keeps_a_pool_through_fusermount3() {
    let site = Site::empty();
    share_binary(&site);
    site.in_namespace(&format!(
        r#"mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        touch fuse.conf; [ ! -e /etc/fuse.conf ] || mount --bind fuse.conf /etc/fuse.conf
        chown nobody . mnt; user() {{ PATH=$PWD/bin:$PATH {AS_NOBODY} bash -euxc "$1"; }}
        user 'shardfs init pool d{{0..5}}; shardfs mount pool mnt
            head -c 3M /dev/urandom | tee data > mnt/f; shardfs snapshot create mnt a; mkdir mnt/.snapshots/b
            echo x > mnt/f; shardfs snapshot rollback mnt a; cmp data mnt/f; shardfs status mnt
            sqlite3 mnt/db "pragma journal_mode=wal; create table t(a)"'
        shardfs snapshot create pool by-root
        user 'shardfs unmount mnt; shardfs fsck pool; shardfs mount pool mnt; cmp data mnt/.snapshots/by-root/f
            fusermount3 -u mnt; shardfs mount pool mnt; kill $(grep -oE "^.[0-9]+" pool/owner | cut -c2-); flock pool true
            test -z "$(findmnt mnt)"; shardfs mount pool mnt'
        shardfs unmount mnt
        shardfs fsck pool; shardfs status pool
        user 'shardfs mount pool mnt; touch mnt/g; shardfs status mnt; shardfs unmount mnt; shardfs fsck pool
            shardfs mount pool mnt --allow-other 2>&1 | grep user_allow_other'"#
    ));
}

#[test]
fn root_leaves_a_user_s_pool_usable() {
    let site = Site::empty();
    share_binary(&site);
    site.sh(&format!("chown nobody .; {AS_NOBODY} bin/shardfs init pool a b c"));
    for (command, code) in [
        ("snapshot create pool s", 1),
        ("gc pool", 1),
        ("scrub pool", 8),
        ("fsck pool --repair", 8),
    ] {
        site.try_sh(&format!("shardfs {command}"))
            .exits(code)
            .says("sudo -u '#65534'");
    }
    site.sh("shardfs fsck pool; shardfs status pool; shardfs mount pool mnt --read-only; shardfs unmount mnt");
    assert_eq!(site.sh("find pool a b c -user root").stdout, "");
    site.sh("shardfs mount pool mnt").says("user 65534");
    site.sh(&format!(
        "shardfs unmount mnt; chown -R nobody pool a b c; {AS_NOBODY} bin/shardfs scrub pool"
    ));
}
