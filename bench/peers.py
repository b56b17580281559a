"""Runs the same workloads on shardfs and its peers, and prints medians and ratios.

Rounds are interleaved, and each workload starts on a fresh mount with cold caches.
BENCH_DIR (default /var/tmp), BENCH_ROUNDS (3), BENCH_SYSTEMS and BENCH_WORKLOADS narrow a run.
"""

import json
import os
import statistics
import sys
import tarfile
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Callable

from systems import GIB, Btrfs, Encrypted, Shardfs, System, Zfs, drop_caches, enter_private_mounts, run

RANDOM_SECONDS = 4


def timed(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def fio(file: Path, *options: str) -> float:
    """Operations per second, over the job's whole life, closing fsync included."""
    report = run("fio", "--name=job", f"--filename={file}", "--ioengine=psync", "--fallocate=none", "--output-format=json", *options)
    job = json.loads(report[report.index("{") :])["jobs"][0]
    return (job["read"]["total_ios"] + job["write"]["total_ios"]) * 1000 / max(job["job_runtime"], job["write"]["runtime"])


def read_all(system: System) -> float:
    return fio(system.mnt / "big", "--rw=read", "--bs=1M", "--size=1G", "--readonly")


def workloads(archive: Path, files: int) -> dict[str, Callable[[System], float]]:
    small = ("--bs=4k", f"--runtime={RANDOM_SECONDS}")

    def unpack(system: System) -> None:
        run("tar", "-xf", archive, "-C", system.mnt)
        system.unmount()

    def read_tree(system: System) -> None:
        run("sh", "-c", 'tar -cf - -C "$0" include | cat >/dev/null', system.mnt)

    return {
        "sequential write, MiB/s": lambda s: fio(s.mnt / "big", "--rw=write", "--bs=1M", "--size=1G", "--end_fsync=1"),
        "sequential read, MiB/s": read_all,
        "scrub, MiB/s": lambda s: (GIB >> 20) / timed(s.scrub),
        "4 KiB random reads/s": lambda s: fio(s.mnt / "big", "--rw=randread", "--size=1G", "--readonly", *small),
        "4 KiB appends with fsync/s": lambda s: fio(s.mnt / "log", "--rw=write", "--size=64M", "--fsync=1", "--create_on_open=1", *small),
        "unpack a tree and unmount, files/s": lambda s: files / timed(lambda: unpack(s)),
        "read the tree back, files/s": lambda s: files / timed(lambda: read_tree(s)),
        "4 KiB random writes/s": lambda s: fio(s.mnt / "other", "--rw=randwrite", "--size=1G", "--io_size=256M", "--end_fsync=1", *small),
        "read with two disks gone, MiB/s": read_all,
    }


def chosen(variable: str, name: str) -> bool:
    return variable not in os.environ or any(name.startswith(part) for part in os.environ[variable].split(";"))


def one_round(system: System, work: dict[str, Callable[[System], float]], results: dict) -> None:
    for name, measure in work.items():
        if not chosen("BENCH_WORKLOADS", name):
            continue
        if "random writes" in name:
            system.mount()
            fio(system.mnt / "other", "--rw=write", "--bs=1M", "--size=1G", "--end_fsync=1")
            system.unmount()
        system.mount(degraded="gone" in name)
        assert os.path.ismount(system.mnt), f"{system.name} did not mount"
        drop_caches()
        results[name][system.name].append(measure(system))
        print(f"{system.name}: {name}: {results[name][system.name][-1]:,.0f}", file=sys.stderr)
        if os.path.ismount(system.mnt):
            system.unmount()


def main() -> None:
    enter_private_mounts()
    wanted = os.environ.get("BENCH_SYSTEMS")
    kinds = [kind for kind in (Shardfs, Btrfs, Zfs, Encrypted) if wanted is None or kind.name in wanted.split(";")]
    results: dict = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory(dir=os.environ.get("BENCH_DIR", "/var/tmp")) as scratch:
        archive = Path(scratch) / "include.tar"
        run("tar", "-cf", archive, "-C", "/usr", "include")
        with tarfile.open(archive) as tar:
            files = sum(not member.isdir() for member in tar)
        work = workloads(archive, files)
        for _ in range(int(os.environ.get("BENCH_ROUNDS", "3"))):
            for kind in kinds:
                system = kind(Path(scratch))
                try:
                    sequential = {name: measure for name, measure in work.items() if name.startswith("sequential")}
                    one_round(system, sequential if kind is Encrypted else work, results)
                finally:
                    system.destroy()
    names, peers = [kind.name for kind in kinds], [kind.name for kind in kinds if kind in (Btrfs, Zfs)]
    print("| Workload | " + " | ".join(names + [f"vs {peer}" for peer in peers]) + " |\n|---|" + "--:|" * (len(names) + len(peers)))
    for name, samples in results.items():
        medians = {system: statistics.median(values) for system, values in samples.items()}
        cells = [f"{medians[system]:,.0f}" if system in medians else "" for system in names]
        ratios = [f"{medians['shardfs'] / medians[peer]:.2f}x" if "shardfs" in medians else "" for peer in peers]
        print(f"| {name} | " + " | ".join(cells + ratios) + " |")


main()
