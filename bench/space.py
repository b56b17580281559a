"""Times `snapshot list --space`, `fsck` and `purge` among few files and among many, and measures `rebalance`.

BENCH_DIR (default /var/tmp) needs 8 GiB free. BENCH_FILES (1,000,000) narrows a run. Name parts as arguments to run only those.
"""

import errno
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from systems import BINARY, Shardfs, drop_caches, enter_private_mounts, run

FILES = int(os.environ.get("BENCH_FILES", 1_000_000))
FEW_FILES = 10_000
FILES_PER_DIR = 1000
SNAPSHOTS = 100
CHANGED_FILES = 100
ROUNDS = 5
DISK_MIB = 256


def answer(*arguments: object) -> dict[str, int]:
    return json.loads(subprocess.run([BINARY, *map(str, arguments), "--json"], check=True, capture_output=True).stdout)


def seconds(*arguments: object) -> float:
    began = time.perf_counter()
    run(BINARY, *arguments)
    return time.perf_counter() - began


def cold(*arguments: object) -> float:
    drop_caches()
    run(BINARY, "--version")
    return seconds(*arguments)


def scattered(turn: int, files: int) -> Sequence[int]:
    return random.Random(turn).sample(range(files), CHANGED_FILES)


def neighbouring(turn: int, files: int) -> Sequence[int]:
    first = random.Random(turn).randrange(files - CHANGED_FILES)
    return range(first, first + CHANGED_FILES)


def among(base: Path, files: int, changed: Callable[[int, int], Sequence[int]]) -> dict[str, float]:
    system = Shardfs(base / f"{changed.__name__}-{files}")
    with ExitStack() as stack:
        stack.callback(system.destroy)
        system.mount()

        def write(index: int) -> None:
            (system.mnt / f"{index // FILES_PER_DIR}/file-{index}").write_bytes(os.urandom(100))

        for index in range(files):
            if index % FILES_PER_DIR == 0:
                (system.mnt / str(index // FILES_PER_DIR)).mkdir()
            write(index)
        times = {}
        for turn in range(SNAPSHOTS):
            for index in changed(turn, files):
                write(index)
            run(BINARY, "snapshot", "create", system.mnt, f"s{turn}")
            if turn == 0:
                system.unmount()
                times["fsck, with 1 snapshot"] = cold("fsck", system.pool)
                system.mount()
        listing = ("snapshot", "list", system.pool, "--space")
        first, again = [], []
        for _ in range(ROUNDS):
            system.unmount()
            system.mount()
            first.append(seconds(*listing))
            again.append(seconds(*listing))
        system.unmount()
        times["list --space, first after a mount"] = statistics.median(first)
        times["list --space, again"] = statistics.median(again)
        times["list --space, unmounted"] = statistics.median(seconds(*listing) for _ in range(ROUNDS))
        times["list --space, unmounted and cold"] = statistics.median(cold(*listing) for _ in range(ROUNDS))
        times[f"fsck, with {SNAPSHOTS} snapshots"] = cold("fsck", system.pool)
        times["purge of one file"] = cold("purge", system.pool, "/5/file-5500", "--yes")
        times[f"purge of {FILES_PER_DIR:,} files"] = cold("purge", system.pool, "/7", "--yes")
        return times


def snapshots(base: Path) -> None:
    for changed in (neighbouring, scattered):
        few, many = among(base, FEW_FILES, changed), among(base, FILES, changed)
        print(f"\n| {changed.__name__} changes | {FEW_FILES:,} files | {FILES:,} files | Ratio |\n|---|--:|--:|--:|")
        for what in few:
            print(f"| {what} | {few[what]:.3f} s | {many[what]:.3f} s | {many[what] / few[what]:.2f}x |", flush=True)


def fill(mnt: Path, name: str) -> int:
    """Writes until the pool is full, and returns how much it took."""
    chunk = os.urandom(1 << 20)
    with open(mnt / name, "wb", buffering=0) as file:
        try:
            while True:
                file.write(chunk)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        os.fsync(file.fileno())
        return file.tell()


def rebalance(base: Path) -> None:
    """The best capacity is what a new pool on all seven disks takes."""
    disks, mnt = [base / f"d{index}" for index in range(7)], base / "mnt"
    mnt.mkdir()

    def mount_pool(stack: ExitStack, name: str, shards: int) -> None:
        for disk in disks:
            disk.mkdir(exist_ok=True)
            run("mount", "-t", "tmpfs", "-o", f"size={DISK_MIB}m", "none", disk)
            stack.callback(run, "umount", disk)
        run(BINARY, "init", base / name, *disks[:shards], "--data", "4", "--parity", "2")
        run(BINARY, "mount", base / name, mnt)
        stack.callback(run, BINARY, "unmount", mnt)

    with ExitStack() as stack:
        mount_pool(stack, "ideal", 7)
        best = fill(mnt, "all")
    with ExitStack() as stack:
        mount_pool(stack, "grown", 6)
        before = fill(mnt, "first")
        run(BINARY, "shard", "add", mnt, disks[6])
        foretold = answer("status", mnt)["rebalance_gain_bytes"]
        moved = answer("rebalance", mnt)
        gained = fill(mnt, "second")
    print(
        f"\nA seventh disk of {DISK_MIB} MiB: status foretold {foretold >> 20} MiB more. rebalance read {moved['read_bytes'] >> 20} MiB "
        f"and wrote {moved['written_bytes'] >> 20} MiB. Then {gained >> 20} MiB more fitted, which is {gained / (best - before):.1%} "
        f"of the best, and the pool held {(before + gained) / best:.1%} of what a new one takes."
    )


def main() -> None:
    enter_private_mounts()
    for part in (snapshots, rebalance):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory(dir=os.environ.get("BENCH_DIR", "/var/tmp")) as scratch:
                part(Path(scratch))


main()
