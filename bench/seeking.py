"""The filesystems under test, on simulated disks that seek. spindle.c has the model."""

import os
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from systems import BINARY, DISKS, run


class Disks:
    """Loop devices that seek and keep their bytes in memory. The last is a spare, for rebuilds."""

    def __init__(self, undo: ExitStack) -> None:
        self.undo = undo
        self.root = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="spindles-", dir="/dev/shm")))
        # It is on the host's own disk, which does not seek.
        self.fast = Path(undo.enter_context(tempfile.TemporaryDirectory(dir=os.environ.get("BENCH_DIR", "/var/tmp"))))
        served, backing, program = self.folder("served"), self.folder("backing"), self.fast / "spindle"
        names = [f"d{index}" for index in range(DISKS + 1)]
        for name in names:
            run("truncate", "-s", "64G", backing / name)
        run("cc", "-O2", Path(__file__).with_name("spindle.c"), "-o", program, *run("pkg-config", "--cflags", "--libs", "fuse3").split())
        server = subprocess.Popen([program, backing, served])
        undo.callback(server.wait)
        undo.callback(server.terminate)
        undo.callback(run, "umount", "-l", served, check=False)
        while not os.path.ismount(served):
            assert server.poll() is None, "the disks' server did not start"
            time.sleep(0.05)
        self.files = [served / name for name in names]
        self.devices = [self.attach(file) for file in self.files]

    def folder(self, name: str) -> Path:
        (self.root / name).mkdir()
        return self.root / name

    def attach(self, file: Path) -> str:
        device = run("losetup", "-f", "--show", "--direct-io=on", file).strip()
        self.undo.callback(run, "losetup", "-d", device, check=False)
        for knob, value in [("scheduler", "mq-deadline"), ("rotational", "1")]:
            Path(f"/sys/block/{Path(device).name}/queue/{knob}").write_text(value)
        return device

    def ext4(self, index: int) -> Path:
        lazily = "lazy_itable_init=1,lazy_journal_init=1"
        run("mkfs.ext4", "-qF", "-m0", "-T", "largefile", "-N", "131072", "-E", lazily, self.devices[index])
        place = self.folder(f"disk{index}")
        run("mount", "-o", "noatime,noinit_itable", self.devices[index], place)
        self.undo.callback(run, "umount", "-l", place, check=False)
        return place

    def seeks(self) -> int:
        return sum(int(os.getxattr(file, "user.counts").split()[0]) for file in self.files)


class Shardfs:
    name = "shardfs"

    def __init__(self, disks: Disks) -> None:
        self.mnt, self.pool = disks.folder("mnt"), disks.root / "pool"
        self.shards = [disks.ext4(index) / "shard" for index in range(DISKS + 1)]
        run(BINARY, "init", self.pool, *self.shards[:DISKS])
        disks.undo.callback(run, BINARY, "unmount", self.mnt, check=False)

    def mount(self, *flags: object) -> None:
        run(BINARY, "mount", self.pool, self.mnt, *flags)

    def unmount(self) -> None:
        run(BINARY, "unmount", self.mnt)

    def scrub(self) -> None:
        run(BINARY, "scrub", self.mnt)

    def rebuild(self) -> None:
        self.shards[0].rename(self.shards[0].with_name("dead"))
        run(BINARY, "shard", "replace", self.mnt, self.shards[0], self.shards[DISKS])


class Btrfs:
    name = "btrfs"

    def __init__(self, disks: Disks) -> None:
        self.mnt, self.devices = disks.folder("mnt"), disks.devices
        run("mkfs.btrfs", "-qfK", "-d", "raid6", "-m", "raid1c3", *self.devices[:DISKS])
        disks.undo.callback(run, "umount", "-l", self.mnt, check=False)

    def mount(self, *flags: object) -> None:
        options = ["noatime", "nossd"] + [f"device={device}" for device in self.devices[:DISKS]]
        run("mount", "-o", ",".join(options), *flags, self.devices[1], self.mnt)

    def unmount(self) -> None:
        run("umount", self.mnt)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mnt)

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-BfrK", self.devices[0], self.devices[DISKS], self.mnt)
