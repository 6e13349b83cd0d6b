"""Measures satchel beside its peers and prints Markdown tables. Only ratios within one run mean anything."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import chart
import scale
import systems
import workloads

SCALE = {measure.__name__: measure for measure in scale.ALL}

parser = argparse.ArgumentParser(prog="contrib/bench", description=__doc__)
parser.add_argument("parts", nargs="+", choices=["all", "workloads", "read-only", "contention", "scale", *SCALE])
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--without", nargs="+", default=[], choices=workloads.OPTIONAL, help="leave these columns out")
parser.add_argument("--work", default="/var/tmp", help="a directory on the disk to measure, with 12 GiB free")
parser.add_argument("--chart", type=Path, help="draw the workloads' speed-ups in this SVG file")
arguments = parser.parse_args()
if os.geteuid() != 0:
    sys.exit("contrib/bench: run this as root, which ntfs-3g and loop devices need")
if "SATCHEL_BENCH_IS_PRIVATE" not in os.environ:
    os.execvpe("unshare", ["unshare", "--mount", *sys.orig_argv], {**os.environ, "SATCHEL_BENCH_IS_PRIVATE": "1"})


def wanted(*names):
    return not set(arguments.parts).isdisjoint(["all", *names])


with tempfile.TemporaryDirectory(dir=arguments.work) as work, tempfile.TemporaryDirectory(dir="/dev/shm") as inputs:
    systems.admit_plain_users(work, inputs)
    workloads.prepare(inputs)
    if wanted("workloads"):
        speed_ups = workloads.compare(work, inputs, arguments.rounds, arguments.without)
        if arguments.chart:
            arguments.chart.write_text(chart.draw(speed_ups))
    if wanted("read-only"):
        workloads.read_only(work, inputs, arguments.rounds)
    if wanted("contention"):
        workloads.contention(work, inputs, arguments.rounds)
    if wanted("scale", *SCALE):
        workloads.start_table("what", "measured")
    for name, measure in SCALE.items():
        if wanted("scale", name):
            measure(work, inputs)
