"""Times `shardfs replicate` beside `btrfs send | btrfs receive` and `rsync -aHAX`, and prints medians and ratios.

Each copies between two fresh mounts with cold caches, and ends when its copy is durable. rsync runs between two btrfs.
BENCH_DIR (default /var/tmp) needs 40 GiB free. BENCH_ROUNDS (3), BENCH_FILES (1,000,000) and BENCH_SYSTEMS narrow a run.
Name parts as arguments to run only those.
"""

import json
import os
import random
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Callable

from systems import BINARY, Btrfs, Shardfs, System, drop_caches, enter_private_mounts, run

ROUNDS = int(os.environ.get("BENCH_ROUNDS", 3))
FILES = int(os.environ.get("BENCH_FILES", 1_000_000))
FEW_FILES = 10_000
FILES_PER_DIR = 1000


class Copier:
    """A source, a destination, and a way to bring the one to the other."""

    name = ""
    kind: type[System] = Btrfs

    def __init__(self, base: Path) -> None:
        self.source, self.dest = (self.kind(base / self.name.replace(" ", "-") / side) for side in ("source", "dest"))
        self.source.mount()
        self.dest.mount()
        self.tree = self.make_tree()
        self.snapshots = 0

    def make_tree(self) -> Path:
        run("btrfs", "subvolume", "create", self.source.mnt / "tree")
        return self.source.mnt / "tree"

    def snapshot(self, name: str) -> None:
        run("btrfs", "subvolume", "snapshot", "-r", self.tree, self.source.mnt / name)

    def copy(self, name: str, base: str | None) -> Path:
        """Returns where the copy is."""
        raise NotImplementedError

    def timed_copy(self, sample: str) -> float:
        base = f"s{self.snapshots}" if self.snapshots else None
        self.snapshots += 1
        self.snapshot(f"s{self.snapshots}")
        for system in (self.source, self.dest):
            system.unmount()
            system.mount()
        drop_caches()
        for program in (BINARY, "btrfs", "rsync", "sync"):
            run(program, "--version")
        began = time.perf_counter()
        copy = self.copy(f"s{self.snapshots}", base)
        seconds = time.perf_counter() - began
        run("cmp", self.tree / sample, copy / sample)
        return seconds

    def close(self) -> None:
        self.source.destroy()
        self.dest.destroy()


class Replicate(Copier):
    name = "shardfs"
    kind = Shardfs

    def make_tree(self) -> Path:
        return self.source.mnt

    def snapshot(self, name: str) -> None:
        run(BINARY, "snapshot", "create", self.source.mnt, name)

    def copy(self, name: str, base: str | None) -> Path:
        run(BINARY, "replicate", self.source.mnt, self.dest.mnt)
        return self.dest.mnt / ".snapshots" / name

    def peaks(self) -> str:
        def peak_mib(system: System) -> int:
            pid = json.loads((system.dir / "pool/owner").read_text())[0]
            lines = Path(f"/proc/{pid}/status").read_text().splitlines()
            return next(int(line.split()[1]) >> 10 for line in lines if line.startswith("VmHWM"))

        return f"{peak_mib(self.source)} MiB at the source, {peak_mib(self.dest)} MiB at the destination"


class BtrfsSend(Copier):
    name = "btrfs send"

    def copy(self, name: str, base: str | None) -> Path:
        parent = ["-p", self.source.mnt / base] if base else []
        script = 'to=$1; shift; btrfs -q send "$@" | btrfs -q receive "$to" && sync -f "$to"'
        run("bash", "-o", "pipefail", "-c", script, "bash", self.dest.mnt, *parent, self.source.mnt / name)
        return self.dest.mnt / name


class Rsync(Copier):
    name = "rsync"

    def copy(self, name: str, base: str | None) -> Path:
        run("rsync", "-aHAX", f"{self.source.mnt / name}/", self.dest.mnt / "tree")
        run("sync", "-f", self.dest.mnt)
        return self.dest.mnt / "tree"


KINDS = [kind for kind in (Replicate, BtrfsSend, Rsync) if kind.name in os.environ.get("BENCH_SYSTEMS", kind.name).split(";")]


def show(what: str, samples: dict[str, list[float]]) -> dict[str, float]:
    medians = {name: statistics.median(values) for name, values in samples.items()}
    cells = [f"{seconds:.3f} s" for seconds in medians.values()]
    ratios = [f"{seconds / medians['shardfs']:.2f}x" for name, seconds in medians.items() if name != "shardfs" and "shardfs" in medians]
    print(f"| {what} | " + " | ".join(cells + ratios) + " |", flush=True)
    return medians


def first_copy(base: Path) -> None:
    def large_file(tree: Path) -> None:
        run("dd", "if=/dev/urandom", f"of={tree / 'large'}", "bs=1M", "count=2048")

    def source_tree(tree: Path) -> None:
        run("cp", "-a", "/usr/include", tree)

    workloads: list[tuple[str, Callable[[Path], None], str]] = [
        ("a file of 2 GiB", large_file, "large"),
        ("/usr/include", source_tree, "include/stdio.h"),
    ]
    for what, fill, sample in workloads:
        samples: dict[str, list[float]] = {kind.name: [] for kind in KINDS}
        for _ in range(ROUNDS):
            for kind in KINDS:
                with closing(kind(base)) as copier:
                    fill(copier.tree)
                    samples[kind.name].append(copier.timed_copy(sample))
        show(f"first copy of {what}", samples)


def update_among(base: Path, files: int, notes: list[str]) -> dict[str, float]:
    def write(tree: Path, index: int) -> str:
        name = f"{index // FILES_PER_DIR}/file-{index}"
        (tree / name).write_bytes(os.urandom(100))
        return name

    with ExitStack() as stack:
        copiers = [stack.enter_context(closing(kind(base))) for kind in KINDS]
        first: dict[str, list[float]] = {}
        for copier in copiers:
            for index in range(files):
                if index % FILES_PER_DIR == 0:
                    (copier.tree / str(index // FILES_PER_DIR)).mkdir()
                sample = write(copier.tree, index)
            first[copier.name] = [copier.timed_copy(sample)]
            if isinstance(copier, Replicate):
                notes.append(f"Peak memory in the first copy of {files:,} files: {copier.peaks()}.")
        show(f"first copy of {files:,} small files", first)
        samples: dict[str, list[float]] = {kind.name: [] for kind in KINDS}
        for turn in range(ROUNDS):
            # rsync would take a file for unchanged if it had the same size and second.
            time.sleep(1)
            for copier in copiers:
                names = [write(copier.tree, index) for index in random.Random(turn).sample(range(files), 10)]
                samples[copier.name].append(copier.timed_copy(names[0]))
        return show(f"10 files changed among {files:,}", samples)


def update(base: Path) -> None:
    notes: list[str] = []
    few, many = update_among(base, FEW_FILES, notes), update_among(base, FILES, notes)
    if "shardfs" in many:
        notes.append(f"The update among {FILES:,} takes {many['shardfs'] / few['shardfs']:.2f} times as long as among {FEW_FILES:,}.")
    print("", *notes, sep="\n")


def main() -> None:
    enter_private_mounts()
    names = [kind.name for kind in KINDS]
    columns = names + [f"vs {name}" for name in names[1:] if "shardfs" in names]
    print("| Copy | " + " | ".join(columns) + " |\n|---|" + "--:|" * len(columns))
    for part in (first_copy, update):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory(dir=os.environ.get("BENCH_DIR", "/var/tmp")) as scratch:
                part(Path(scratch))


main()
