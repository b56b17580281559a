//! The order of the shipped units, as systemd itself works it out. No init system is started.

use super::Site;
use super::install::as_installed;
use super::recipes::recipe;

#[test]
fn a_pool_starts_after_its_disks_and_a_service_after_the_pool() {
    let site = Site::empty();
    site.write("wait.conf", recipe(&site, "Services that use the pool", "[Unit]"));
    as_installed(
        &site,
        r#"here=$PWD; mkdir -p etc/shardfs units/app.service.d 'disk 1' disk-2 other late
        shardfs init pool 'disk 1/shard' disk-2/shard
        printf '%s\n' "LABEL=a $here/disk\\0401 ext4 nofail 0 0" "LABEL=b $here/disk-2 ext4 nofail 0 0" "LABEL=c $here/other ext4 nofail 0 0" \
            "$here/pool $here/fromtab fuse.shardfs nofail 0 0" "$here/pool $here/box fuse.shardfs nofail,clone=c 0 0" > etc/fstab
        printf '# the pool\r\nPOOL="%s"\r\nMOUNTPOINT=%s\r\n' $here/pool $here/mnt > etc/shardfs/data.conf
        printf 'POOL=%s\nMOUNTPOINT=%s\n' $here/late/pool $here/mnt2 > etc/shardfs/late.conf
        printf '[Service]\nExecStart=/bin/true\n' > units/app.service; cp wait.conf units/app.service.d
        mount -t overlay -o ro,lowerdir=$here/etc:/etc none /etc
        mkdir made; root/usr/lib/systemd/system-generators/shardfs-generator made made made
        SYSTEMD_IN_INITRD=0 container= unshare -m /lib/systemd/system-generators/systemd-fstab-generator $here/made $here/made $here/made
        export SYSTEMD_UNIT_PATH=$here/units:$here/made:$here/root/usr/lib/systemd/system:
        unit() { systemd-escape --path --suffix=mount "$here/$1"; }
        # A unit that must follow the one and precede the other makes a cycle, if the one follows the other.
        follows() {
            printf '[Unit]\nDefaultDependencies=no\nRequires=%s %s\nAfter=%s\nBefore=%s\n[Service]\nExecStart=/bin/true\n' "$1" "$2" "$1" "$2" > units/probe.service
            { systemd-analyze verify --man=no probe.service 2>&1 || true; } | grep 'ordering cycle' > /dev/null
        }
        scrub=shardfs-scrub@$(systemd-escape --path $here/pool).service
        systemd-analyze verify --man=no shardfs@data.service app.service "$scrub" > said 2>&1; if grep -E 'shardfs|cycle' said; then false; fi
        follows shardfs@data.service "$(unit 'disk 1')"; follows "$(unit fromtab)" "$(unit disk-2)"
        follows "$(unit box)" "$(unit fromtab)"; follows "$scrub" shardfs@data.service
        follows shardfs@late.service "$(unit other)"; follows app.service shardfs@data.service
        if follows shardfs@data.service "$(unit other)"; then false; fi"#,
    );
}

#[test]
fn the_unit_s_commands_mount_wait_for_a_late_disk_and_follow_a_crash() {
    let site = Site::empty();
    as_installed(
        &site,
        r#"unit=root/usr/lib/systemd/system/shardfs@.service; grep -x Restart=on-failure $unit
        run() { eval "$(sed -n "s/^$1=-\?//p" $unit)"; }
        shardfs init pool d{0..2}; POOL=$PWD/pool MOUNTPOINT=$PWD/mnt OPTIONS=defaults
        mv d2 away; run ExecStart 2> said & until grep waiting said; do sleep 0.05; done; mv away d2; wait $!
        shardfs status mnt; findmnt -t fuseblk.shardfs mnt
        kill -9 $(grep -oE '^.[0-9]+' pool/owner | cut -c2-); flock pool true; run ExecStart; touch mnt/f; run ExecStop
        mkdir other; shardfs snapshot create pool s; shardfs mount pool other --snapshot s
        (run ExecStart | cat; touch ended) & until mountpoint -q mnt; do sleep 0.05; done
        sleep 0.3; test ! -e ended; run ExecStop; wait $!; shardfs unmount other
        OPTIONS=noblkdev run ExecStart; findmnt -t fuse.shardfs mnt; run ExecStop
        mount --bind /dev/null /dev/loop-control; run ExecStart; findmnt -t fuse.shardfs mnt; run ExecStop
        { shardfs mount pool mnt --blkdev 2>&1 || true; } | grep 'loop device'"#,
    );
}
