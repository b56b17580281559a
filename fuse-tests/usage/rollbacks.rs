//! What a rollback does to the directories that the kernel holds, and to the mounts on them.

use super::Site;

#[test]
fn a_directory_that_is_in_both_trees_keeps_its_mounts() {
    for (flags, top, clone) in [
        ("", "mnt", ""),
        ("", "mnt/.clones/c", "--clone c"),
        ("--clone c", "mnt", ""),
    ] {
        let site = Site::mounted();
        site.sh(&format!(
            r#"mkdir mnt/.snapshots/empty volume; shardfs clone create mnt empty c; shardfs unmount mnt; shardfs mount pool mnt {flags}
            top={top}; mkdir -p $top/{{media/deep,a/inner,b/moved}}; echo old > $top/media/deep/changed; touch $top/media/removed
            shardfs snapshot create mnt s {clone}; numbers=$(stat -c %i $top/media/deep)
            mount --bind $top/media volume; mv $top/b $top/a/renamed
            for dir in a/inner a/renamed/moved; do mount -t tmpfs shardfs-test $top/$dir; touch $top/$dir/mine; done
            for round in 1 2; do
                echo new > volume/deep/changed; rm volume/removed; mkdir volume/added; chmod 700 volume/deep; ls -lR $top
                test ! -e volume/removed; shardfs snapshot rollback mnt s {clone}
                grep old volume/deep/changed; test -e volume/removed -a ! -e volume/added -a $(stat -c %a volume/deep) = 755
                test -e $top/a/inner/mine -a -e $top/b/moved/mine -a ! -e $top/a/renamed
            done
            umount -i volume $top/a/inner $top/b/moved; shardfs unmount mnt; shardfs mount pool mnt {flags}
            test $numbers = $(stat -c %i $top/media/deep)"#
        ));
        site.finish();
    }
}

#[test]
fn a_deleted_directory_that_is_still_held_comes_back_usable() {
    let site = Site::mounted();
    site.sh(
        "mkdir mnt/dir; echo kept > mnt/dir/f; mkdir mnt/.snapshots/s; exec 3< mnt/dir; rm -r mnt/dir
        shardfs snapshot rollback mnt s; grep kept mnt/dir/f; touch mnt/dir/new; ls mnt/dir | grep new",
    );
    site.finish();
}

#[test]
fn a_file_that_was_open_before_does_not_take_its_successor_with_it() {
    let site = Site::mounted();
    site.sh(
        "head -c 99K /dev/urandom | tee want > mnt/f; mkdir mnt/.snapshots/s; exec 3< mnt/f; rm mnt/f
        shardfs snapshot rollback mnt s; exec 4< mnt/f; rm mnt/f; exec 3<&-; shardfs gc mnt; cmp want - <&4",
    );
    site.finish();
}
