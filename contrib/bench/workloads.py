"""Everyday work, on each file system in turn."""

import os
import statistics
import subprocess
from collections import defaultdict

from systems import System, run, seconds

PEERS = ["fuse2fs", "ntfs-3g"]
READ_TREE = "find tree -type f -print0 | xargs -0"
RANDOM_IO = "fio --name=bench --filename=large --ioengine=psync --bs=4k --io_size=64m --randseed=7 --fallocate=none --invalidate=0"
COMMIT = "git -c user.name=bench -c user.email=bench@example.org commit -qm bench"


def steps(inputs):
    """Each works on what those before it left. Cold ones start on a fresh mount."""
    return [
        ("untar", "writes", f"mkdir tree && tar -xf {inputs}/tree.tar -C tree"),
        ("stat-cold", "cold", "find tree -printf '%s\\n' > /dev/null"),
        ("read-cold", "cold", f"{READ_TREE} cat > /dev/null"),
        ("read-warm", "warm", f"{READ_TREE} cat > /dev/null"),
        ("read-4way", "cold", f"{READ_TREE} -P 4 -n 500 cat > /dev/null"),
        ("git", "writes", f"cp -r tree/include/linux repo && cd repo && git init -q && git add . && {COMMIT} && git status -s"),
        ("rm-tree", "writes", "rm -rf tree"),
        ("big-dir", "writes", "mkdir names && cd names && seq -f file-%06g 20000 | xargs touch"),
        ("seq-write", "writes", f"dd if={inputs}/noise of=large bs=1M conv=fsync"),
        ("seq-read", "cold", "dd if=large of=/dev/null bs=1M"),
        ("rand-read", "cold", f"{RANDOM_IO} --rw=randread"),
        ("rand-write", "writes", f"{RANDOM_IO} --rw=randwrite --end_fsync=1"),
        ("append-512", "writes", f"dd if={inputs}/noise of=appended bs=512 count=65536"),
        ("sqlite", "writes", "{ echo 'create table t(x);'; seq -f 'insert into t values(%g);' 300; } | sqlite3 db"),
    ]


def prepare(inputs):
    run(f"tar -cf {inputs}/tree.tar -C /usr include && head -c 512M /dev/urandom > {inputs}/noise")


def time_step(system, kind, command):
    if kind == "cold":
        system.remount()
    took = seconds(system.shell, command)
    if kind == "writes":
        took += seconds(system.unmount)
        system.mount()
    return took


def compare(work, inputs, rounds):
    """Prints two tables, and returns each workload's speed-ups over the faster FUSE peer."""
    names = ["satchel", *PEERS, "ext4"]
    times, costs = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for _ in range(rounds):
        for name in names:
            with System(name, work) as system:
                for workload, kind, command in steps(inputs):
                    times[workload][name].append(time_step(system, kind, command))
            costs[name].append(system.cost)

    print("| workload |", " | ".join(names), "| satchel's speed-up | ext4's speed-up |")
    print("|---" * (len(names) + 3) + "|")
    speed_ups = {}
    for workload, taken in times.items():
        median = {name: statistics.median(taken[name]) for name in names}
        speed_ups[workload] = [min(median[peer] for peer in PEERS) / median[name] for name in ("satchel", "ext4")]
        cells = [f"{median[name]:.2f}" for name in names] + [f"{ratio:.1f}x" for ratio in speed_ups[workload]]
        print(f"| {workload} |", " | ".join(cells), "|")
    means = [statistics.geometric_mean(column) for column in zip(*speed_ups.values())]
    print("| **geometric mean** |" + " |" * len(names), " | ".join(f"**{mean:.1f}x**" for mean in means), "|")

    print("\n| daemon | CPU time for one round (s) | peak memory (MiB) |\n|---|---|---|")
    for name in ["satchel", *PEERS]:
        cpu = statistics.median(cost.cpu_seconds for cost in costs[name])
        print(f"| {name} | {cpu:.1f} | {max(cost.peak_mib for cost in costs[name]):.0f} |")
    return speed_ups


def contention(work, inputs, rounds):
    """Polling must cost nothing where no core is spare."""
    _, kind, command = steps(inputs)[0]
    cores = os.sched_getaffinity(0)

    def both_ways():
        times = defaultdict(list)
        for _ in range(rounds):
            for options in ["", "nopoll"]:
                with System("satchel", work, options=options) as system:
                    times[options].append(time_step(system, kind, command))
        default, no_poll = (statistics.median(times[options]) for options in ["", "nopoll"])
        return f"{default:.2f} | {no_poll:.2f} | {default / no_poll:.2f}"

    print("| untar | default (s) | `nopoll` (s) | ratio |\n|---|---|---|---|")
    print(f"| quiet machine | {both_ways()} |")
    hogs = [subprocess.Popen(["sh", "-c", "while :; do :; done"]) for _ in cores]
    try:
        print(f"| a busy loop for each core | {both_ways()} |")
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    os.sched_setaffinity(0, [min(cores)])
    print(f"| limited to one core | {both_ways()} |")
    os.sched_setaffinity(0, cores)
