#!/bin/sh
# A batch job that reads one image shared by all jobs, and writes its many small results to an
# image of its own: one inode on the cluster's file system for each.
#
#   sbatch batch-job.sh INPUT_IMAGE COMMAND [ARG...]
#
# COMMAND runs in the results' directory and finds the input under $INPUT. Its status is the job's.
#
#SBATCH --job-name=satchel-example
#SBATCH --time=01:00:00
set -eu
input=${1:?give an image and a command}
shift
results=results-${SLURM_JOB_ID:-$$}.img

# Mount points belong on the node's own disk.
mounts=$(mktemp -d)
export INPUT="$mounts/input" RESULTS="$mounts/results"
mkdir "$INPUT" "$RESULTS"
trap 'rmdir "$INPUT" "$RESULTS" "$mounts"' EXIT
# At the time limit the scheduler signals every process. Stay until both images are unmounted.
trap : TERM

satchel run "$input" "$INPUT" -o ro -- \
    satchel run "$results" "$RESULTS" --create -- \
    env --chdir="$RESULTS" "$@"
