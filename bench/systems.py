"""The filesystems under test. Each is six disks at 4+2, kept as files in one directory of the host."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

BINARY = os.environ.get("SHARDFS", str(Path(__file__).resolve().parent.parent / "target/release/shardfs"))
DISKS = 6
DISK_BYTES = 1536 << 20
GIB = 1 << 30
ZFSRC = Path("/etc/zfs/zfsrc")


def run(*command: object, check: bool = True, timeout_s: int = 900) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=timeout_s)
    if check and done.returncode:
        raise RuntimeError(f"{command} exited with {done.returncode}: {done.stderr}{done.stdout}")
    return done.stdout


def enter_private_mounts() -> None:
    """Starts the script again in a mount namespace of its own, so that no mount outlives or escapes it."""
    if "BENCH_PRIVATE" not in os.environ:
        os.execvpe("unshare", ["unshare", "-m", sys.executable, "-B", *sys.argv], {**os.environ, "BENCH_PRIVATE": "1"})


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


class System:
    name = ""

    def __init__(self, base: Path) -> None:
        self.dir = base / self.name.replace(" ", "-")
        self.mnt = self.dir / "mnt"
        self.mnt.mkdir(parents=True)

    def mount(self, degraded: bool = False) -> None:
        raise NotImplementedError

    def unmount(self) -> None:
        raise NotImplementedError

    def scrub(self) -> None:
        raise NotImplementedError

    def destroy(self) -> None:
        if os.path.ismount(self.mnt):
            self.unmount()
        shutil.rmtree(self.dir)

    def disk_files(self) -> list[Path]:
        files = [self.dir / f"disk{index}" for index in range(DISKS)]
        for file in files:
            run("fallocate", "-l", DISK_BYTES, file)
        return files


class Shardfs(System):
    name = "shardfs"
    flags: tuple[str, ...] = ()

    def __init__(self, base: Path) -> None:
        super().__init__(base)
        self.pool = self.dir / "pool"
        self.shards = [self.dir / f"disk{index}" for index in range(DISKS)]
        run(BINARY, "init", self.pool, *self.shards, *self.flags)

    def mount(self, degraded: bool = False) -> None:
        for shard in self.shards[:2] if degraded else []:
            shutil.rmtree(shard)
        run(BINARY, "mount", self.pool, self.mnt)

    def unmount(self) -> None:
        run(BINARY, "unmount", self.mnt)

    def scrub(self) -> None:
        run(BINARY, "scrub", self.mnt)


class Encrypted(Shardfs):
    name = "shardfs encrypted"
    flags = ("--encrypt",)


class Btrfs(System):
    """Loop devices use direct I/O, so that, as on real disks, data is cached once."""

    name = "btrfs"

    def __init__(self, base: Path) -> None:
        super().__init__(base)
        direct = os.environ.get("BENCH_LOOP_DIRECT", "on")
        self.loops = [run("losetup", "-f", "--show", f"--direct-io={direct}", file).strip() for file in self.disk_files()]
        run("mkfs.btrfs", "-q", "-K", "-d", "raid6", "-m", "raid1c3", *self.loops)

    def mount(self, degraded: bool = False) -> None:
        if degraded:
            run("btrfs", "device", "scan", "--forget", *self.loops, check=False)
            run("losetup", "-d", *self.loops[:2])
            self.loops = self.loops[2:]
        options = ["noatime", "nodiscard"] + ["degraded"] * degraded + [f"device={loop}" for loop in self.loops]
        run("mount", "-t", "btrfs", "-o", ",".join(options), self.loops[0], self.mnt)

    def unmount(self) -> None:
        run("umount", self.mnt)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mnt)

    def destroy(self) -> None:
        super().destroy()
        run("losetup", "-d", *self.loops)


class Zfs(System):
    """With prefetch on, which Debian's zfsrc turns off, big writes and a 1 GiB cache."""

    name = "zfs-fuse"
    pool = "shardfsbench"

    def __init__(self, base: Path) -> None:
        super().__init__(base)
        self.files = self.disk_files()
        self.start()
        run("zpool", "create", "-o", "ashift=12", "-O", "atime=off", "-m", self.mnt, self.pool, "raidz2", *self.files)
        self.unmount()
        self.stop()

    def start(self) -> None:
        flags = "--no-daemon --no-kstat-mount --max-arc-size 1024 -a 3600 -e 3600 -o big_writes"
        # No flag turns prefetch back on, so the daemon is shown an empty zfsrc, in this run's own mount namespace.
        if ZFSRC.is_file():
            run("mount", "--bind", "/dev/null", ZFSRC)
        quiet = subprocess.DEVNULL
        self.daemon = subprocess.Popen(["zfs-fuse", *flags.split()], stdout=quiet, stderr=quiet)
        for _ in range(200):
            if subprocess.run(["zpool", "list"], stdout=quiet, stderr=quiet).returncode == 0:
                return
            time.sleep(0.05)
        raise RuntimeError("zfs-fuse did not start; is another one running?")

    def stop(self) -> None:
        self.daemon.kill()
        self.daemon.wait()

    def mount(self, degraded: bool = False) -> None:
        for file in self.files[:2] if degraded else []:
            file.unlink()
        self.stop()
        self.start()
        run("zpool", "import", "-d", self.dir, self.pool)

    def unmount(self) -> None:
        # The daemon may still be releasing files that were just closed.
        for _ in range(100):
            run("zpool", "export", self.pool, check=False)
            if not os.path.ismount(self.mnt):
                return
            time.sleep(0.02)
        run("zpool", "export", self.pool)

    def scrub(self) -> None:
        run("zpool", "scrub", self.pool)
        while "in progress" in run("zpool", "status", self.pool):
            time.sleep(0.05)

    def destroy(self) -> None:
        if os.path.ismount(self.mnt):
            self.unmount()
        self.stop()
        super().destroy()
