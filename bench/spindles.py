"""Runs what a home server does on six simulated 7200 rpm disks, and prints rates, seeks and ratios.

Each timed step starts on a fresh mount with cold caches. The disks take about 8 GiB of /dev/shm.
BENCH_SYSTEMS narrows a run, and so do the names of workloads as arguments.
"""

import json
import os
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Callable, Iterable, Iterator

from seeking import Btrfs, Disks, Shardfs
from systems import BINARY, drop_caches, enter_private_mounts, run

KIB, MIB = 1 << 10, 1 << 20
NOISE = random.Random(0).randbytes(8 * MIB)


def write(path: Path, offsets: Iterable[int], size: int) -> None:
    """Writes `size` bytes at each offset, and makes them durable."""
    file = os.open(path, os.O_WRONLY | os.O_CREAT)
    for offset in offsets:
        os.pwrite(file, NOISE[offset % (7 * MIB) :][:size], offset)
    os.fsync(file)
    os.close(file)


def write_in_order(path: Path, mib: int) -> None:
    write(path, range(0, mib * MIB, MIB), MIB)


def read(path: Path) -> None:
    with open(path, "rb", buffering=0) as file:
        while file.read(128 * KIB):
            pass


def read_together(paths: list[Path]) -> None:
    with ThreadPoolExecutor(len(paths)) as threads:
        list(threads.map(read, paths))


def fio(path: Path, *options: str) -> float:
    report = run("fio", "--name=job", f"--filename={path}", "--runtime=4", "--group_reporting", "--output-format=json", *options)
    job = json.loads(report[report.index("{") :])["jobs"][0]
    return job["read"]["iops"] + job["write"]["iops"]


class Trial:
    """The workloads on one system."""

    def __init__(self, system: Shardfs | Btrfs, disks: Disks) -> None:
        self.system, self.mnt, self.disks = system, system.mnt, disks
        self.rows: dict[str, tuple[float, int]] = {}
        self.random = random.Random(1)

    @contextmanager
    def mounted(self, *flags: object) -> Iterator[None]:
        self.system.mount(*flags)
        drop_caches()
        yield
        self.system.unmount()

    def record(self, row: str, measure: Callable[[], float], *flags: object) -> None:
        with self.mounted(*flags):
            seeks = self.disks.seeks()
            self.rows[row] = (measure(), self.disks.seeks() - seeks)
        print(f"{self.system.name}: {row}: {self.rows[row][0]:,.0f}", file=sys.stderr)

    def time(self, row: str, amount: int, work: Callable[[], object], *flags: object) -> None:
        def rate() -> float:
            began = time.monotonic()
            work()
            return amount / (time.monotonic() - began)

        self.record(row, rate, *flags)

    def big(self) -> Path:
        if "write one file, MiB/s" not in self.rows:
            self.time("write one file, MiB/s", 1024, lambda: write_in_order(self.mnt / "big", 1024))
        return self.mnt / "big"

    def streams(self) -> None:
        big = self.big()
        self.time("read it, MiB/s", 1024, lambda: read(big))
        films = [self.mnt / f"film{index}" for index in range(12)]
        with self.mounted():
            for film in films:
                write_in_order(film, 64)
        for count in (4, 12):
            self.time(f"{count} readers, MiB/s", 64 * count, lambda: read_together(films[:count]))

    def uploads(self) -> None:
        with self.mounted(), ExitStack() as stack:
            files = [stack.enter_context(open(self.mnt / f"upload{index}", "wb", buffering=0)) for index in range(8)]
            for offset in range(0, 96 * MIB, 128 * KIB):
                for file in files:
                    file.write(NOISE[offset % (7 * MIB) :][: 128 * KIB])
            for file in files:
                os.fsync(file.fileno())
        self.time("read 1 of 8 files written at once, MiB/s", 96, lambda: read(self.mnt / "upload3"))

    def torrent(self) -> None:
        with self.mounted():
            write(self.mnt / "torrent", self.random.sample(range(0, 128 * MIB, 256 * KIB), 512), 256 * KIB)
        self.time("read a file written out of order, MiB/s", 128, lambda: read(self.mnt / "torrent"))

    def image(self) -> None:
        image = self.mnt / "image"
        with self.mounted():
            write_in_order(image, 128)
            for index in range(10):
                write(image, self.random.sample(range(0, 128 * MIB, 4 * KIB), 300), 4 * KIB)
                write_in_order(self.mnt / f"between{index}", 16)
        self.time("read a disk image after 3,000 edits, MiB/s", 128, lambda: read(image))
        if isinstance(self.system, Shardfs):
            with self.mounted():
                run(BINARY, "snapshot", "create", self.mnt, "before")
                run(BINARY, "defrag", self.mnt, image)
                run(BINARY, "snapshot", "delete", self.mnt, "before")
                write_in_order(self.mnt / "in order", 128)
                run(BINARY, "gc", self.mnt)
            self.time("the same after `defrag`, MiB/s", 128, lambda: read(image))
            self.time("the same if it is written in order, MiB/s", 128, lambda: read(self.mnt / "in order"))

    def aged(self) -> None:
        top = self.mnt / "photos"
        albums = [top / f"album{index}" for index in range(100)]
        with self.mounted():
            for album in albums:
                album.mkdir(parents=True)
            for index in range(10_000):
                (self.random.choice(albums) / f"picture{index}.jpg").write_bytes(NOISE[index : index + 64 * KIB])
                if index % 100 == 99:
                    write(top / "catalog", [0], 100)
            count = sum(len(os.listdir(album)) for album in albums[:10])
        self.time("`du` of a tree that grew slowly, files/s", 10_000, lambda: run("du", "-s", top))
        if isinstance(self.system, Shardfs):
            flag = f"--cache-dir={self.disks.fast / 'cache'}"
            with self.mounted(flag):
                run("du", "-s", top)
            self.time("the same with `--cache-dir`, files/s", 10_000, lambda: run("du", "-s", top), flag)
        self.time("read a tenth of it, files/s", count, lambda: [read(file) for album in albums[:10] for file in album.iterdir()])
        self.time("delete it, files/s", 10_000, lambda: (run("rm", "-r", top), write(self.mnt / "done", [0], 100)))

    def scattered(self) -> None:
        big = self.big()
        for size in (4, 128):
            options = ("--rw=randread", f"--bs={size}k", "--numjobs=16", "--randrepeat=0", "--norandommap")
            self.record(f"{size} KiB random reads, 16 at once, /s", lambda: fio(big, *options))
        options = ("--rw=write", "--bs=4k", "--size=8m", "--fsync=1", "--fallocate=none")
        self.record("4 KiB appends with fsync/s", lambda: fio(self.mnt / "log", *options))

    def upkeep(self) -> None:
        def beside_a_scrub() -> float:
            with ThreadPoolExecutor(1) as threads:
                scrub = threads.submit(self.system.scrub)
                time.sleep(0.3)
                rate = fio(big, "--rw=randread", "--bs=4k", "--runtime=2")
                scrub.result()
            return rate

        big = self.big()
        with self.mounted():
            stored_mib = int(run("du", "-sm", self.mnt).split()[0])
        self.time("scrub, MiB/s", stored_mib, self.system.scrub)
        self.record("4 KiB random reads beside a scrub, /s", beside_a_scrub)
        self.time("rebuild a disk, MiB/s of data", stored_mib, self.system.rebuild)


WORKLOADS = [Trial.streams, Trial.uploads, Trial.torrent, Trial.image, Trial.aged, Trial.scattered, Trial.upkeep]


def main() -> None:
    enter_private_mounts()
    workloads = [workload for workload in WORKLOADS if workload.__name__ in sys.argv[1:] or not sys.argv[1:]]
    results: dict[str, dict[str, tuple[float, int]]] = {}
    for kind in (Shardfs, Btrfs):
        if kind.name not in os.environ.get("BENCH_SYSTEMS", kind.name).split(";"):
            continue
        with ExitStack() as undo:
            disks = Disks(undo)
            trial = Trial(kind(disks), disks)
            for workload in workloads:
                workload(trial)
            results[kind.name] = trial.rows
    print("| Workload | " + " | ".join(f"{name} (seeks)" for name in results) + " | Ratio |\n|---|" + "--:|" * (len(results) + 1))
    for row in next(iter(results.values())):
        found = [rows.get(row) for rows in results.values()]
        cells = [f"{cell[0]:,.0f} ({cell[1]:,})" if cell else "" for cell in found]
        ratio = f"{found[0][0] / found[1][0]:.2f}x" if len(found) == 2 and found[0] and found[1] else ""
        print(f"| {row} | " + " | ".join(cells + [ratio]) + " |")


main()
