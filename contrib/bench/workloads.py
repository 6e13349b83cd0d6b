"""Everyday work, on each file system in turn."""

import os
import statistics
import subprocess
from collections import defaultdict

from systems import NOBODY, System, processor, run, seconds

PEERS = ["fuse2fs", "ntfs-3g"]
COLUMNS = {
    "satchel": {"name": "satchel"},
    "plain user": {"name": "satchel", "user": NOBODY},
    "writeback": {"name": "satchel", "options": "writeback"},
    "layer": {"name": "satchel", "is_layer": True},
    **{name: {"name": name} for name in [*PEERS, "ext4"]},
}
OPTIONAL = ["plain user", "writeback", "layer", "fuse2fs"]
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


def further_steps(inputs):
    """These follow the others, and are left out of the means."""
    untar = f"mkdir twin-N && tar -xf {inputs}/tree.tar -C twin-N"
    return [
        ("two-untars", "writes", f"seq 2 | xargs -P 2 -I N sh -c '{untar}'"),
        ("aged-read", "cold", "dd if=large of=/dev/null bs=1M"),
    ]


def start_table(*headings):
    print(f"\nOn {processor()}:\n")
    print_row(*headings)
    print("|---" * len(headings) + "|")


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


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


def race(systems, workloads, rounds):
    """Returns the median time of each workload on each system, and what each round cost."""
    times, costs = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for _ in range(rounds):
        for column, make in systems.items():
            with make() as system:
                for workload, kind, command in workloads:
                    times[workload][column].append(time_step(system, kind, command))
            costs[column].append(system.cost)
    medians = {workload: {column: statistics.median(it) for column, it in row.items()} for workload, row in times.items()}
    return medians, costs


def compare(work, inputs, rounds, left_out):
    """Prints two tables, and returns each workload's speed-ups over the faster FUSE peer."""
    columns = {column: lambda how=how: System(work=work, **how) for column, how in COLUMNS.items() if column not in left_out}
    medians, costs = race(columns, steps(inputs) + further_steps(inputs), rounds)
    counted = {workload: medians[workload] for workload, *_ in steps(inputs)}

    def over_peers(row, column):
        return min(row[peer] for peer in PEERS if peer in row) / row[column]

    start_table("workload", *columns)
    for workload, row in medians.items():
        print_row(workload, *(f"{taken:.2f}" for taken in row.values()))
    for title, form, ratio in [
        ("share of ext4's speed", "**{:.2f}**", lambda row, column: row["ext4"] / row[column]),
        ("over the faster FUSE peer", "**{:.1f}x**", over_peers),
    ]:
        means = (statistics.geometric_mean(ratio(row, column) for row in counted.values()) for column in columns)
        print_row(f"**{title}**", *map(form.format, means))

    start_table("daemon", "CPU time for one round (s)", "peak memory (MiB)")
    for column in (column for column in columns if column != "ext4"):
        cpu = statistics.median(cost.cpu_seconds for cost in costs[column])
        print_row(column, f"{cpu:.1f}", f"{max(cost.peak_mib for cost in costs[column]):.0f}")
    return {workload: [over_peers(row, column) for column in ("satchel", "ext4")] for workload, row in counted.items()}


def read_only(work, inputs, rounds):
    source = f"{inputs}/packed"
    run(f"mkdir -p {source}/tree && tar -xf {inputs}/tree.tar -C {source}/tree")
    names = ["satchel", "squashfuse", "squashfuse_ll", "ext4"]
    columns = {name: lambda name=name: System(name, work, options="ro", source=source) for name in names}
    medians, _ = race(columns, steps(inputs)[1:5], rounds)
    start_table("read-only", *names)
    for workload, row in medians.items():
        print_row(workload, *(f"{taken:.2f}" for taken in row.values()))


def contention(work, inputs, rounds):
    """Following must gain what pinning does, and cost nothing where no core is spare."""
    cores = os.sched_getaffinity(0)
    columns = {options: lambda options=options: System("satchel", work, options=options) for options in ["", "nopoll"]}

    def both_ways(title):
        default, no_poll = race(columns, steps(inputs)[:1], max(rounds, 5))[0]["untar"].values()
        print_row(title, f"{default:.2f}", f"{no_poll:.2f}", f"{default / no_poll:.2f}")

    start_table("untar", "default (s)", "`nopoll` (s)", "ratio")
    both_ways("quiet machine")
    hogs = [subprocess.Popen(["sh", "-c", "while :; do :; done"]) for _ in cores]
    try:
        both_ways("a busy loop for each core")
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    os.sched_setaffinity(0, [min(cores)])
    both_ways("pinned to one core")
    os.sched_setaffinity(0, cores)
