#!/bin/bash
# A run that outlasts the time limit, by requeueing itself until it finishes:
#   sbatch long_run.sh CASE [PARPDE_OPTIONS]
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=parpde-long
#SBATCH --ntasks=64
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu

# Load the site's MPI module and activate parpde's environment here, or before sbatch.

# --restart starts afresh the first time, and also serves after pre-emption or a dead node.
status=0
srun --kill-on-bad-exit parpde run --restart "$@" || status=$?

# 75: stopped with a checkpoint. SLURM does not requeue at the time limit unless asked.
# scancel sends TERM to this shell too, so a cancelled job never gets here.
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
