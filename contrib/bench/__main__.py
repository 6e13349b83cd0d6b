"""Measures satchel beside its peers and prints Markdown tables. Only ratios within one run mean anything."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import chart
import scale
import workloads

SCALE = {measure.__name__: measure for measure in scale.ALL}

parser = argparse.ArgumentParser(prog="contrib/bench", description=__doc__)
parser.add_argument("parts", nargs="+", choices=["all", "workloads", "contention", "scale", *SCALE])
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--work", default="/var/tmp", help="a directory on the disk to measure, with 12 GiB free")
parser.add_argument("--chart", type=Path, help="draw the workloads' speed-ups in this SVG file")
arguments = parser.parse_args()
if os.geteuid() != 0:
    sys.exit("contrib/bench: run this as root, which ntfs-3g and loop devices need")


def wanted(*names):
    return not set(arguments.parts).isdisjoint(["all", *names])


with tempfile.TemporaryDirectory(dir=arguments.work) as work, tempfile.TemporaryDirectory(dir="/dev/shm") as inputs:
    workloads.prepare(inputs)
    if wanted("workloads"):
        speed_ups = workloads.compare(work, inputs, arguments.rounds)
        if arguments.chart:
            arguments.chart.write_text(chart.draw(speed_ups))
    if wanted("contention"):
        print()
        workloads.contention(work, inputs, arguments.rounds)
    if wanted("scale", *SCALE):
        print("\n| what | measured |\n|---|---|")
    for name, measure in SCALE.items():
        if wanted("scale", name):
            measure(work, inputs)
