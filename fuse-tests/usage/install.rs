//! The installed program as mount(8) and fsck(8) call it. `make install` goes to a scratch directory,
//! which a private mount namespace lays over the system's.

use super::Site;
use crate::rig::{BINARY, Outcome};

fn make(target: &str) -> String {
    format!(
        "make -sC '{}' {target} BINARY='{BINARY}' DESTDIR=\"$PWD/root\" PREFIX=/usr",
        env!("CARGO_MANIFEST_DIR")
    )
}

/// Runs a script where mount(8), which gives its helpers no `PATH`, finds the program under test.
#[track_caller]
pub fn as_installed(site: &Site, script: &str) -> Outcome {
    site.sh(&make("install"));
    let overlay = r#"PATH=/usr/sbin:/sbin:$PATH
        for dir in bin sbin; do mount -t overlay -o "ro,lowerdir=$PWD/root/usr/$dir:/usr/$dir" none /usr/$dir; done"#;
    site.in_namespace(&format!("{overlay}\n{script}"))
}

#[test]
fn install_puts_everything_in_place_and_uninstall_takes_it_away() {
    let site = Site::empty();
    site.sh(&make("install"));
    site.sh(
        "(cd root/usr; bin/shardfs --version; bash -n share/bash-completion/completions/shardfs
        ls share/zsh/site-functions/_shardfs share/fish/vendor_completions.d/shardfs.fish
        ls share/man/man1/shardfs-snapshot-create.1 share/man/man5/pool.toml.5 share/man/man8/fsck.shardfs.8
        grep '^ExecStart=./usr/bin/shardfs' lib/systemd/system/shardfs-scrub@.service)",
    );
    site.sh(&make("uninstall"));
    assert_eq!(site.sh("find root ! -type d").stdout, "");
}

#[test]
fn mount_and_fsck_drive_a_pool_from_fstab() {
    let site = Site::empty();
    as_installed(
        &site,
        r#"export FSTAB_FILE=$PWD/fstab
        has() { findmnt -no FSTYPE,OPTIONS mnt | grep -E "$1"; }
        exits() { local code=0; "${@:2}" || code=$?; test $code = $1; }
        shardfs init pool d{0..5}
        mount -t fuse.shardfs pool mnt; has 'fuse.shardfs +rw'; echo kept > mnt/f; umount mnt
        mount -t fuse.shardfs -o ro,noexec pool mnt; has 'ro,.*noexec'; grep kept mnt/f; umount mnt
        mount -f -t fuse.shardfs pool mnt; exits 1 has .
        { mount -t fuse.shardfs -o alow_other pool mnt 2>&1 || true; } | grep "unknown mount option 'alow_other'"
        mount -s -t fuse.shardfs -o alow_other pool mnt; umount mnt

        options=defaults,noatime,nofail,_netdev,x-systemd.requires=a.mount,allow_other,show_snapshots,cache=16M
        echo "$PWD/pool $PWD/mnt fuse.shardfs $options 0 2" > fstab
        mount -T fstab -a; has 'noatime.*allow_other'; ls -A mnt | grep -x .snapshots; mount -T fstab -a
        mount -T fstab -o remount,ro mnt; has ' ro,'; mount -T fstab -o remount,rw mnt; touch mnt/g
        head -c 2M /dev/urandom > mnt/data; exits 8 fsck.shardfs pool; umount mnt

        fsck.shardfs -a pool; fsck -t fuse.shardfs -f "$PWD/pool"; exits 16 fsck.shardfs; exits 8 fsck.shardfs absent
        for file in $(find d2 -type f -size +256k); do
            printf damaged | dd of=$file bs=1k seek=200 conv=notrunc status=none
        done
        exits 4 fsck.shardfs -fn pool; exits 1 fsck.shardfs -fy pool; fsck.shardfs -f pool"#,
    );
}

#[test]
fn the_trial_script_mounts_a_pool_however_it_was_left() {
    let site = Site::empty();
    let trial = format!("'{}/scripts/trial' shardfs", env!("CARGO_MANIFEST_DIR"));
    site.sh(&format!(
        "ln -s trial/pool pool; {trial}; echo kept > trial/mnt/f; sync trial/mnt/f; {trial}"
    ))
    .says("unmount");
    let daemon = site.daemon("pool").unwrap().as_raw_nonzero();
    site.sh(&format!(
        "kill -9 {daemon}; flock pool true; {trial}; grep kept trial/mnt/f; shardfs unmount trial/mnt"
    ));
}
