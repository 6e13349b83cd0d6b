#!/bin/sh
# A batch job that reads one image shared by all jobs, and writes its many small results to an
# image of its own: one inode on the cluster's file system for each.
#
#   sbatch batch-job.sh INPUT_IMAGE COMMAND [ARG...]
#
# COMMAND runs in the results' directory and finds the input under $INPUT. Its status is the job's.
# Two minutes before the time limit it gets SIGTERM, and both mounts stay until it has ended.
#
#SBATCH --job-name=satchel-example
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@120
set -eu
input=${1:?give an image and a command}
shift
results=results-${SLURM_JOB_ID:-$$}.img

# Each job has its own private mounts, so all can use the same two paths.
export INPUT="$HOME/mnt/input" RESULTS="$HOME/mnt/results"
mkdir -p "$INPUT"

# With `exec`, the scheduler's signal goes to satchel, which passes it on.
# shellcheck disable=SC2016 # the inner shell expands these
exec satchel run "$input" "$INPUT" --private -o ro -- \
    satchel run "$results" "$RESULTS" --private --create -- \
    sh -c 'cd "$RESULTS" && exec "$@"' sh "$@"
