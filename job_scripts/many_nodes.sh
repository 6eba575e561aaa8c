#!/bin/bash
# One case on several nodes:  sbatch many_nodes.sh CASE [PARPDE_OPTIONS]
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=parpde
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --exclusive
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
set -eu

# Load the site's MPI module and activate parpde's environment here, or before sbatch.

# One process finds a mistake in the case, before hundreds start Python to find it too.
parpde check "$1" -n "$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))"
srun --kill-on-bad-exit parpde run "$@"
