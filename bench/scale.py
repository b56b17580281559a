"""Measures how cost and memory grow: many files, many snapshots, a large file, and a busy or idle mount.

BENCH_DIR (default /var/tmp) needs 64 GiB free. Name parts as arguments to run only those.
"""

import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Callable

from systems import BINARY, Shardfs, drop_caches, enter_private_mounts, run

FILES = int(os.environ.get("BENCH_FILES", 1_000_000))
LARGE_GIB = int(os.environ.get("BENCH_LARGE_GIB", 20))
# The address space of a daemon that ran away would stop here, and not at the machine's memory.
MEMORY_CAP = ["prlimit", f"--data={4 << 30}"]


def show(what: str, value: str) -> None:
    print(f"| {what} | {value} |", flush=True)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def daemon(system: Shardfs) -> Path:
    return Path("/proc") / str(json.loads((system.pool / "owner").read_text())[0])


def mount(system: Shardfs) -> float:
    drop_caches()
    run(BINARY, "--version")
    return seconds(lambda: run(*MEMORY_CAP, BINARY, "mount", system.pool, system.mnt))


def unmount_with_peak(system: Shardfs) -> str:
    run(BINARY, "sync", system.mnt)
    peak = next(line for line in (daemon(system) / "status").read_text().splitlines() if line.startswith("VmHWM"))
    system.unmount()
    return f"{int(peak.split()[1]) >> 10} MiB"


def fsck_peak(system: Shardfs) -> str:
    process = subprocess.Popen([*MEMORY_CAP, BINARY, "fsck", system.pool], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, "fsck found damage"
    return f"{usage.ru_maxrss >> 10} MiB"


def median_ms(work: Callable[[int], object], rounds: int = 41) -> float:
    return statistics.median(seconds(lambda: work(index)) for index in range(rounds)) * 1e3


def sharing_ms(system: Shardfs, tag: str) -> tuple[float, float]:
    """What a snapshot costs, and a clone."""
    snapshot = median_ms(lambda index: run(BINARY, "snapshot", "create", system.mnt, f"{tag}{index}"))
    return snapshot, median_ms(lambda index: run(BINARY, "clone", "create", system.mnt, f"{tag}0", f"{tag}{index}"))


def compare(what: str, small: float, large: float, unit: str) -> None:
    show(what, f"{small:.1f} and {large:.1f} {unit} ({large / small:.2f}x)")


def many_files(system: Shardfs) -> None:
    def write(indices: range, flags: int) -> float:
        began = time.perf_counter()
        for index in indices:
            file = os.open(f"{system.mnt}/file-{index}", os.O_WRONLY | flags)
            os.write(file, os.urandom(100))
            os.close(file)
        return (time.perf_counter() - began) / len(indices) * 1e6

    def stat_us(count: int) -> float:
        """With the kernel's caches dropped, and the daemon's as they are."""
        Path("/proc/sys/vm/drop_caches").write_text("2")
        # The kernel now tells the daemon of each file that it has forgotten, which is no part of a stat.
        time.sleep(2)
        names = [f"{system.mnt}/file-{index}" for index in random.Random(1).sample(range(count), 20_000)]
        return seconds(lambda: [os.stat(name) for name in names]) / len(names) * 1e6

    tenth = FILES // 10
    mount(system)
    write(range(1000), os.O_CREAT)
    few = sharing_ms(system, "few")
    early, early_stat = write(range(1000, tenth), os.O_CREAT), stat_us(tenth)
    write(range(tenth, FILES - tenth), os.O_CREAT)
    late, late_stat = write(range(FILES - tenth, FILES), os.O_CREAT), stat_us(FILES)
    many = sharing_ms(system, "many")
    compare(f"create in one directory, at {tenth:,} and {FILES:,} files", early, late, "us")
    compare("stat of a random one of them", early_stat, late_stat, "us")
    compare(f"snapshot of 1,000 and of {FILES:,} files", few[0], many[0], "ms")
    compare("clone of the same", few[1], many[1], "ms")
    show("peak memory, making the files", unmount_with_peak(system))
    show("cold mount", f"{mount(system) * 1e3:.0f} ms")
    write(range(FILES), 0)
    show("peak memory, rewriting them after a snapshot", unmount_with_peak(system))
    show("peak memory, fsck", fsck_peak(system))


def many_snapshots(system: Shardfs) -> None:
    def measure(tag: str) -> tuple[float, float]:
        def read(_: int) -> None:
            with open(system.mnt / "file", "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                file.read()

        return median_ms(lambda index: os.mkdir(system.mnt / ".snapshots" / f"{tag}{index}")), median_ms(read, 201)

    def add(indices: range) -> None:
        for index in indices:
            (system.mnt / "note").write_text(str(index))
            os.mkdir(system.mnt / ".snapshots" / f"s{index}")

    mount(system)
    (system.mnt / "file").write_bytes(os.urandom(4 << 20))
    add(range(10))
    few = measure("few")
    add(range(10, 10_000))
    many = measure("many")
    compare("one more snapshot, with 10 and with 10,000", few[0], many[0], "ms")
    compare("reading a 4 MiB file, with the same", few[1], many[1], "ms")
    system.unmount()


def fio(system: Shardfs, name: str, *options: str) -> list[str]:
    return ["fio", "--name=job", f"--filename={system.mnt / name}", "--fallocate=none", "--output-format=json", *options]


def large_file(system: Shardfs) -> None:
    write = fio(system, "large", "--rw=write", "--bs=1M", f"--size={LARGE_GIB}G", "--end_fsync=1")
    for what in (f"writing a {LARGE_GIB} GiB file", "rewriting it after a snapshot"):
        mount(system)
        os.mkdir(system.mnt / ".snapshots" / what.split()[0])
        run(*write)
        show(f"peak memory, {what}", unmount_with_peak(system))
    show("peak memory, fsck", fsck_peak(system))


def contention(system: Shardfs) -> None:
    def p99_ms() -> float:
        job = json.loads(run(*fio(system, "read", "--rw=randread", "--bs=4k", "--size=1G", "--runtime=4", "--readonly")))["jobs"][0]
        return job["read"]["clat_ns"]["percentile"]["99.000000"] / 1e6

    mount(system)
    run(*fio(system, "read", "--rw=write", "--bs=1M", "--size=1G", "--end_fsync=1"))
    rivals = {"alone": None, "beside a bulk write": ("--bs=1M", "--size=4G"), "beside appends with fsync": ("--bs=4k", "--size=64M", "--fsync=1")}
    for what, options in rivals.items():
        system.unmount()
        mount(system)
        command = fio(system, "rival", "--rw=write", "--runtime=5", "--time_based", *options) if options else ["true"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL):
            show(f"99th percentile of cold 4 KiB reads, {what}", f"{p99_ms():.2f} ms")
    system.unmount()


def idle(system: Shardfs) -> None:
    def activity() -> tuple[int, int]:
        tasks = [(task / "schedstat").read_text().split()[0] for task in (daemon(system) / "task").iterdir()]
        counts = dict(line.split(": ") for line in (daemon(system) / "io").read_text().splitlines())
        return sum(map(int, tasks)), int(counts["syscr"]) + int(counts["syscw"])

    mount(system)
    (system.mnt / "file").write_bytes(os.urandom(1 << 20))
    time.sleep(10)
    before = activity()
    time.sleep(15)
    after = activity()
    show("an idle mount, over 15 s", f"{(after[0] - before[0]) / 1e6:.2f} ms of CPU, {after[1] - before[1]} reads and writes")
    system.unmount()


def dedup_chunks(system: Shardfs) -> None:
    source = system.dir / "source"
    source.write_bytes(os.urandom(256 << 20))
    for chunk in ("4K", "16K", "64K", "256K"):
        pool = type(f"Dedup{chunk}", (Shardfs,), {"name": chunk, "flags": (f"--dedup={chunk}",)})(system.dir)
        pool.mount()
        speeds, used = [], []
        for copy in ("first", "second"):
            speeds.append(256 / seconds(lambda: run("dd", f"if={source}", f"of={pool.mnt / copy}", "bs=1M", "conv=fsync")))
            used.append(json.loads(run(BINARY, "status", pool.mnt, "--json"))["used_bytes"])
        show(f"dedup in {chunk} chunks", f"{speeds[0]:.0f} MiB/s, a second copy {speeds[1]:.0f} MiB/s and {used[1] / used[0] - 1:.2%} more space")
        pool.destroy()


def main() -> None:
    enter_private_mounts()
    print("| Measure | Result |\n|---|---|")
    for part in (many_files, many_snapshots, large_file, contention, idle, dedup_chunks):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory(dir=os.environ.get("BENCH_DIR", "/var/tmp")) as scratch:
                system = Shardfs(Path(scratch))
                try:
                    part(system)
                finally:
                    system.destroy()


main()
