"""Costs that must follow the work and not the volume. Each function prints rows of one table."""

import json
import mmap
import os
import random
import statistics
import subprocess
import time
from pathlib import Path

from systems import SATCHEL, System, run, seconds, seconds_and_mib

BLOCK = 4096
MILLION = 1_000_000


def row(what, measured):
    print(f"| {what} | {measured} |", flush=True)


def ratio(large, small, unit, scale=1):
    return f"{large * scale:.1f} {unit} against {small * scale:.1f} {unit}: {large / small:.2f}x"


def make_files(top, count, per_directory):
    for number in range(count):
        directory = f"{top}/{number // per_directory}"
        if number % per_directory == 0:
            os.makedirs(directory)
        with open(f"{directory}/file-{number}", "wb", buffering=0) as file:
            file.write(b"x" * 200)


def volume_size(work, _):
    def cycle(size):
        with System("satchel", work, size=size):
            pass

    times = [(seconds(cycle, "1T"), seconds(cycle, "1G")) for _ in range(21)]
    row("mkfs, mount and unmount, 1 TiB against 1 GiB", ratio(*map(statistics.median, zip(*times)), "ms", 1e3))


def crash(work, inputs):
    worst = 0
    for files in range(10_000, 50_001, 10_000):
        with System("satchel", work, size="1T", options="commit=600") as system:
            make_files(system.dir, files, 1000)
            system.shell(f"head -c 120M {inputs}/noise > large")
            system.daemon.kill()
            system.daemon.wait()
            run(["umount", system.dir])
            worst = max(worst, seconds(system.mount))
    row("Mount of 1 TiB after `kill -9` with up to 50,000 new files and 120 MiB unflushed, worst of 5", f"{worst:.2f} s")


def large_directory(work, _):
    def per_name(count):
        with System("satchel", work, size="1T") as system:
            names = [f"{system.dir}/name-{number:07}" for number in range(count)]

            def each(action):
                took = seconds(lambda: [action(name) is None for name in names]) + seconds(system.unmount)
                system.mount()
                return took / count

            create = each(os.mknod)
            random.Random(1).shuffle(names)
            return create, each(os.lstat), each(os.unlink)

    small = [per_name(20_000) for _ in range(2)]
    large = per_name(MILLION)
    small = map(statistics.median, zip(*small, *(per_name(20_000) for _ in range(3))))
    for action, pair in zip(["create", "cold lookup in random order", "unlink in random order"], zip(large, small)):
        row(f"One {action}, 1,000,000 names in a directory against 20,000", ratio(*pair, "µs", 1e6))


def extents_of(system, path):
    return len(json.loads(run([SATCHEL, "map", system.image, path, "--json"]))["extents"])


def many_extents(work, _):
    """The image is read first, as the host may have dropped the older file from its cache."""
    layouts = {"scattered": lambda block: 2 * block, "whole": lambda block: block + block // 10_000}
    buffer = mmap.mmap(-1, BLOCK)
    with System("satchel", work, size="1T") as system:
        for name, place in layouts.items():
            with open(system.dir / name, "wb", buffering=0) as file:
                for block in range(MILLION):
                    os.pwrite(file.fileno(), buffer, place(block) * BLOCK)
        system.unmount()
        counts = [extents_of(system, name) for name in layouts]
        run(f"cat {system.image} > /dev/null")
        system.mount()
        times, chooser = {name: [] for name in layouts}, random.Random(1)
        for name in [*layouts] * 5:
            descriptor = os.open(system.dir / name, os.O_RDONLY | os.O_DIRECT)
            offsets = [layouts[name](chooser.randrange(MILLION)) * BLOCK for _ in range(10_000)]
            times[name].append(seconds(lambda: [os.preadv(descriptor, [buffer], at) for at in offsets]) / len(offsets))
            os.close(descriptor)
    row("A direct 4 KiB read, {:,} extents against {:,}".format(*counts), ratio(*map(statistics.median, times.values()), "µs", 1e6))


def million_files(work, _):
    def checked(command):
        return sorted(seconds_and_mib(work, command) for _ in range(3))[1]

    with System("satchel", work, size="16G") as system:
        make_files(system.dir, MILLION, 1000)
        system.remount()
        system.shell("find -ls > /dev/null")
        system.unmount()
        row("Daemon's peak memory: writing 1,000,000 files, then `find -ls`", f"{system.cost.peak_mib:.0f} MiB")
        ours, memory = checked([SATCHEL, "check", system.image])
    with System("ext4", work, size="16G", mkfs_options=["-N", "1100000"]) as system:
        make_files(system.dir, MILLION, 1000)
        system.unmount()
        theirs, _ = checked(["e2fsck", "-fn", system.image])
    row("`check` of those files against `e2fsck -fn`", f"{ratio(ours, theirs, 'ms', 1e3)}, in {memory:.0f} MiB")


def streams(work, _):
    for writers in [1, 4]:
        with System("satchel", work, size="1T") as system:
            system.shell(f"seq {writers} | xargs -P {writers} -I N dd if=/dev/zero of=N bs=1M count=2048")
            system.unmount()
            most = max(extents_of(system, str(number + 1)) for number in range(writers))
        row(f"Extents of a 2 GiB file, {'alone' if writers == 1 else 'beside three others'}", most)


def small_writes(work, inputs):
    with System("satchel", work, size="1T") as system:
        system.shell(f"dd if={inputs}/noise of=log bs=512 count=65536 && sync log")
        time.sleep(5)
        row("Bytes written to the image for each byte of 512-byte appends", f"{system.info()['live']['bytes_written'] / (32 << 20):.2f}")
        system.shell(f"rm log && head -c 256M {inputs}/noise > pages")
        system.shell("fio --name=age --filename=pages --rw=randwrite --bs=8k --size=256m --io_size=512m --norandommap")
        run([SATCHEL, "umount", system.dir])
        system.daemon.wait()
        system.daemon = None
        stored = system.image.stat().st_blocks * 512 / (1 << 20)
        row("A 256 MiB file after 512 MiB of random 8 KiB writes", f"{stored:.0f} MiB of the host, in {extents_of(system, 'pages')} extents")


def stat_beside_fsync(work, _):
    writer = "import os\nf = os.open('log', os.O_WRONLY | os.O_CREAT)\nwhile True: os.write(f, bytes(4096)); os.fsync(f)"
    with System("satchel", work) as system:
        make_files(system.dir, 20_000, 1000)

        def median_stat(command):
            system.remount()
            other = subprocess.Popen(command, cwd=system.dir)
            time.sleep(0.2)
            times = [seconds(os.lstat, f"{system.dir}/{number // 1000}/file-{number}") for number in range(20_000)]
            other.kill()
            other.wait()
            return statistics.median(times)

        pairs = [(median_stat(["python3", "-c", writer]), median_stat(["true"])) for _ in range(3)]
    row("Median uncached `stat` beside an fsync loop against a quiet mount", ratio(*map(statistics.median, zip(*pairs)), "µs", 1e6))


def idle(work, _):
    with System("satchel", work) as system:
        process = Path(f"/proc/{system.daemon.pid}")

        def activity():
            wakeups = sum(int((task / "schedstat").read_text().split()[2]) for task in (process / "task").iterdir())
            return wakeups, int(dict(line.split(": ") for line in (process / "io").read_text().splitlines())["syscw"])

        make_files(system.dir, 1000, 100)
        time.sleep(8)
        before = activity()
        time.sleep(15)
        row("Idle mount, over 15 s", "{} wake-ups, {} writes".format(*(now - then for now, then in zip(activity(), before))))


def shared_copy(work, inputs):
    times = []
    for name in ["fuse2fs", "satchel"]:
        with System(name, work) as system:
            system.shell(f"cat {inputs}/noise {inputs}/noise | dd of=original bs=1M iflag=fullblock")
            system.remount()
            before = os.statvfs(system.dir)
            times.append(seconds(system.shell, "cp original copy") + seconds(system.unmount))
            system.mount()
            added = (before.f_bfree - os.statvfs(system.dir).f_bfree) * BLOCK
    row("`cp` of 1 GiB, fuse2fs against satchel", f"{ratio(*times, 'ms', 1e3)}; satchel's copy adds {added // 1024} KiB")


def clone(work, _):
    with System("satchel", work, size="16G") as system:
        make_files(system.dir / "tree", 100_000, 100)
        commands = [f"{SATCHEL} snapshot create . before", f"{SATCHEL} clone tree cloned", "cp -a tree copied"]
        snapshot, cloned, copied = (seconds(system.shell, command) + seconds(system.shell, "sync .") for command in commands)
    row("`cp -a` of 100,000 files against `clone`", ratio(copied, cloned, "ms", 1e3))
    row("The same against `snapshot create`", f"{ratio(copied, snapshot, 'ms', 1e3)}; peak memory {system.cost.peak_mib:.0f} MiB")


ALL = [volume_size, crash, large_directory, many_extents, million_files, streams, small_writes, stat_beside_fsync, idle, shared_copy, clone]
