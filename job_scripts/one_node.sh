#!/bin/bash
# One case on one node:  sbatch one_node.sh CASE [PARPDE_OPTIONS]
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=parpde
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --time=02:00:00
#SBATCH --signal=USR1@300
set -eu

# Load the site's MPI module and activate parpde's environment here, or before sbatch.

# Near the time limit, USR1 makes parpde write a checkpoint; submit again with --restart.
srun --kill-on-bad-exit parpde run "$@"
