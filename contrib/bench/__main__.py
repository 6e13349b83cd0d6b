"""Measures satchel beside its peers and prints Markdown tables. Only ratios within one run mean anything."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import chart
import cold_start
import compression
import layers
import scale
import systems
import workloads

SCALE = {measure.__name__: measure for measure in [*scale.ALL, compression.many_files, layers.one_byte]}
ON_ENVIRONMENT = ["compression", "cold-start", "modes"]

parser = argparse.ArgumentParser(prog="contrib/bench", description=__doc__)
parser.add_argument("parts", nargs="+", choices=["all", "workloads", "read-only", "contention", *ON_ENVIRONMENT, "scale", *SCALE])
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--without", nargs="+", default=[], choices=workloads.OPTIONAL, help="leave these columns out")
parser.add_argument("--work", default="/var/tmp", help="a directory on the disk to measure, with 12 GiB free")
parser.add_argument("--environment", type=Path, help="a Python environment with numpy and pandas; by default pip makes one")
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
    environment = (arguments.environment or Path(work, "environment")).resolve()
    if wanted(*ON_ENVIRONMENT) and not arguments.environment:
        systems.run(f"{sys.executable} -m venv {environment} && {environment}/bin/pip install numpy pandas")
    if wanted("compression"):
        compression.compare(work, inputs, environment, arguments.rounds)
    if wanted("cold-start"):
        cold_start.from_slow_storage(work, environment, arguments.rounds)
        cold_start.from_http(work, environment, arguments.rounds)
    if wanted("modes", "scale", *SCALE):
        workloads.start_table("what", "measured")
    if wanted("modes"):
        layers.modes(work, environment, arguments.rounds)
    for name, measure in SCALE.items():
        if wanted("scale", name):
            measure(work, inputs)
