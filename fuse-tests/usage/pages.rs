//! Bytes that reach a file past the ordinary `write`: asynchronous direct I/O, and shared mappings.

use super::Site;

#[test]
fn a_synchronous_write_is_durable_however_it_is_made() {
    let site = Site::mounted();
    site.python(
        r#"
aio = Aio(16384)
sh("head -c 16K /dev/zero > mnt/log; sync mnt/log")
for seed, (opened, written) in enumerate([(os.O_DSYNC, 0), (os.O_SYNC, 0), (0, os.RWF_DSYNC)]):
    fd = os.open("mnt/log", os.O_WRONLY | os.O_DIRECT | opened)
    aio.write(fd, noise(seed, 16384), written)
    crash()
    error_of(lambda: os.close(fd))
    sh("shardfs mount pool mnt")
    assert read("mnt/log") == noise(seed, 16384), seed
"#,
    );
    site.finish();
}

#[test]
fn a_read_sees_a_direct_write_that_has_completed() {
    let site = Site::mounted();
    site.python(
        r#"
import threading
size = 512 << 10
write("mnt/f", bytes(size))
aio = Aio(size)
direct = os.open("mnt/f", os.O_WRONLY | os.O_DIRECT)
plain = os.open("mnt/f", os.O_RDONLY)
done = threading.Event()
def keep_reading():
    while not done.is_set():
        os.pread(plain, size, 0)
reader = threading.Thread(target=keep_reading, daemon=True)
reader.start()
for turn in range(1, 250):
    aio.write(direct, bytes([turn]) * size)
    assert os.pread(plain, size, 0) == bytes([turn]) * size, turn
done.set()
reader.join()
"#,
    );
    site.finish();
}

#[test]
fn every_copy_holds_the_pages_that_are_only_in_a_mapping() {
    let site = Site::mounted();
    site.python(
        r#"
os.mkdir("out")
for seed, (script, copy) in enumerate([
    ("cp mnt/f out/f", "out/f"),
    ("tar -C mnt -cSf - f | tar -C out -xf -", "out/f"),
    ("cp --sparse=always --reflink=never mnt/f out/f", "out/f"),
    ("cp mnt/f mnt/copy", "mnt/copy"),
    ("mkdir mnt/.snapshots/made", "mnt/.snapshots/made/f"),
    ("shardfs snapshot create pool asked", "mnt/.snapshots/asked/f"),
    ("shardfs snapshot schedule mnt --daily 1; until cp mnt/.snapshots/auto-*/f out/f; do sleep 0.05; done", "out/f"),
]):
    later = Later(script)
    want = bytearray(4 * MIB)
    fd, view = mapped("mnt/f", len(want))
    for at in [0, 2 * MIB + 100]:
        view[at:at + MIB] = want[at:at + MIB] = noise(seed, MIB)
    later.run()
    assert read(copy) == want, script
    view.close()
    os.close(fd)
    os.unlink("mnt/f")
"#,
    );
    site.finish();
}

#[test]
fn holes_stay_exact_beside_a_mapping() {
    let site = Site::mounted();
    site.python(
        r#"
sh("truncate -s 4M mnt/f")
assert os.stat("mnt/f").st_blocks == 0
fd, view = mapped("mnt/f", 4 * MIB)
view[MIB] = 1
assert os.stat("mnt/f").st_blocks > 0
assert os.lseek(fd, 0, os.SEEK_DATA) == MIB
view[MIB + 4096] = view[3 * MIB] = 1
assert os.lseek(fd, MIB, os.SEEK_HOLE) == MIB + 8192
assert os.lseek(fd, 2 * MIB, os.SEEK_DATA) == 3 * MIB
assert error_of(lambda: os.lseek(fd, 3 * MIB + 4096, os.SEEK_DATA)) == "ENXIO"
"#,
    );
    site.finish();
}

#[test]
fn a_rollback_and_a_signal_save_mapped_pages() {
    let site = Site::mounted();
    site.python(
        r#"
sh("mkdir mnt/.snapshots/empty")
roll_back = Later("shardfs snapshot rollback mnt empty")
wait = Later("flock pool true")
fd, view = mapped("mnt/f", MIB)
view[:] = noise(1, MIB)
roll_back.run()
saved = [name for name in os.listdir("mnt/.snapshots") if name != "empty"]
assert read(f"mnt/.snapshots/{saved[0]}/f") == noise(1, MIB)

other, second = mapped("mnt/g", MIB)
second[:] = noise(2, MIB)
# With the mount out of the tree, nothing but the daemon can reach its pages.
checked(libc.umount2(b"mnt", 2))
signal_daemon(15)
wait.run()
sh("shardfs mount pool mnt")
assert read("mnt/g") == noise(2, MIB)
"#,
    );
    site.finish();
}

#[test]
fn a_signal_in_an_outage_waits_for_the_shards_or_tells_of_the_pages_that_it_leaves() {
    let site = Site::mounted();
    site.sh("echo old > mnt/f; shardfs unmount mnt");
    site.python(
        r#"
for patience, code, stored in [("", 1, b"old"), ("--wait-for-shards 1m", 0, b"new")]:
    daemon = subprocess.Popen(f"exec shardfs mount pool mnt --foreground {patience} 2> log", shell=True)
    until(lambda: os.path.ismount("mnt"))
    leave = later_outage()
    come_back = Later("sleep 1; mv away/* .")
    fd, view = mapped("mnt/f", 4096)
    view.flush()
    os.fsync(fd)
    assert view[:3] == b"old"
    leave.run()
    view[:3] = b"new"
    daemon.terminate()
    come_back.run()
    assert daemon.wait() == code and (b"shared mappings" in read("log")) == bool(code), read("log")
    view.close()
    error_of(lambda: os.close(fd))
    sh("shardfs mount pool mnt; until shardfs status mnt; do sleep 0.1; done")
    assert read("mnt/f")[:3] == stored
    sh("shardfs unmount mnt")
"#,
    );
    site.sh("shardfs mount pool mnt");
    site.finish();
}

#[test]
fn a_page_that_a_full_pool_refuses_is_logged_and_noticed() {
    let site = Site::empty();
    site.sh(r#"for d in d0 d1 d2; do mkdir $d; mount -t tmpfs -o size=12m shardfs-test $d; done
        shardfs init pool d0 d1 d2; echo "hook = ['sh', '-c', 'echo \"\$SHARDFS_NOTICES\" >> $PWD/told']" >> pool/pool.toml
        shardfs mount pool mnt --foreground > log 2>&1 & until mountpoint -q mnt; do sleep 0.05; done"#);
    site.python(
        r#"
fill = Later("mkdir mnt/in; ! cat /dev/urandom > mnt/filler")
fill.run()
os.truncate("mnt/filler", os.stat("mnt/filler").st_size - MIB)
fd, view = mapped("mnt/in/download", 8 * MIB)
view[:] = noise(0, 8 * MIB)
view.close()
error_of(lambda: os.close(fd))
until(lambda: os.path.exists("told") and b"/in/download" in read("told"))
# What is read from now on is what is stored.
until(lambda: read("mnt/in/download") != noise(0, 8 * MIB))
"#,
    );
    let notices = site.sh("shardfs status mnt --json").json()["notices"].to_string();
    assert!(
        notices.contains("/in/download through a shared mapping") && notices.contains("full"),
        "{notices}"
    );
    site.sh("grep 'error.*/in/download' log");
    site.finish();
}
