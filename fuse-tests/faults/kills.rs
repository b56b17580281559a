//! A process that waits for a shard can be killed, and what it was told had failed never happens.

use super::eio::Failure;
use crate::rig::Rig;

/// Starts a command, waits until it is held up, and requires a signal to end it while it still is.
fn kill_while_waiting(rig: &Rig, command: &str, is_held: &str) {
    rig.sh(&format!(
        "{command} & victim=$!; until {is_held}; do sleep 0.05; done; kill $victim; code=0; wait $victim || code=$?; test $code = 143"
    ));
}

#[test]
fn a_reader_of_a_hung_shard_can_be_killed() {
    let rig = Rig::filled(3, "", 3 << 20).with_eio();
    rig.sh("shardfs mount pool mnt --shard-timeout 1h; ls -l mnt");
    for shard in ["d0", "d1", "d2"] {
        rig.begin_failure(shard, Failure::HeldReads("segments"));
    }
    kill_while_waiting(&rig, "dd if=mnt/big of=/dev/null iflag=direct bs=1M", "ls -d d?.hit");
    for shard in ["d0", "d1", "d2"] {
        rig.end_failure(shard);
    }
    rig.sh("diff -r want mnt");
    rig.finish();
}

#[test]
fn a_change_that_waits_for_shards_dies_with_its_process() {
    let rig = Rig::filled(3, "", 1000);
    rig.sh("shardfs mount pool mnt --wait-for-shards 1h; ls -lR mnt; test ! -e mnt/new");
    rig.unplug("d0");
    rig.unplug("d1");
    assert_eq!(rig.status()["suspended"], true);
    for command in [
        "mkdir mnt/new",
        "rm mnt/big",
        "dd if=/dev/zero of=mnt/big count=1 conv=notrunc",
    ] {
        kill_while_waiting(
            &rig,
            command,
            "grep -q request_wait_answer /proc/$victim/wchan && sleep 0.2",
        );
    }
    rig.plug_in("d0");
    rig.plug_in("d1");
    rig.await_health();
    rig.sh("sync mnt; shardfs unmount mnt");
    rig.compare();
}

#[test]
fn a_daemon_that_waits_for_shards_to_unmount_can_be_killed() {
    let rig = Rig::filled(3, "", 1000);
    rig.sh(
        "shardfs mount pool mnt --blkdev --wait-for-shards 1h --foreground > log 2>&1 & echo $! > daemon
        until mountpoint -q mnt; do sleep 0.05; done",
    );
    // A trickle is committed late, so its last change is still owed when the shards go.
    rig.sh("for n in 1 2 3; do echo $n > mnt/late; sleep 0.5; done; echo 4 > mnt/late; mv d0 away0; mv d1 away1");
    assert_eq!(rig.status()["suspended"], true);
    rig.sh("kill $(cat daemon); sleep 1; kill -9 $(cat daemon); flock --timeout 20 pool true");
    rig.sh("mv away0 d0; mv away1 d1; shardfs mount pool mnt; cmp want/big mnt/big; shardfs unmount mnt");
}
