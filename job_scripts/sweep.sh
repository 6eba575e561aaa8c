#!/bin/bash
# One run for each value of a key, as a job array with an index for each value:
#   sbatch --array=0-2 sweep.sh CASE parameters.Re 100 400 1000
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=parpde-sweep
#SBATCH --ntasks=4
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@300
set -eu

# Load the site's MPI module and activate parpde's environment here, or before sbatch.

case=$1 key=$2
shift 2
values=("$@")
value=${values[${SLURM_ARRAY_TASK_ID:?submit with --array=0-$(($# - 1))}]}

# Submitting again continues the runs that are unfinished, and leaves the rest as they are.
srun --kill-on-bad-exit parpde run "$case" --set "$key=$value" --restart \
    --out "runs/$(basename "$case" .toml)-sweep/$key=${value//\//_}"
