#!/bin/bash
# Strong and weak scaling of the 3D cavity on 1, 2, 4, ... ranks, with a plot. In this folder:
#   sbatch scaling.sh [STRONG_CELLS [WEAK_CELLS]]
# Strong: STRONG_CELLS cubed in all. Weak: WEAK_CELLS cubed on each rank.
#SBATCH --account=ACCOUNT
#SBATCH --partition=PARTITION
#SBATCH --job-name=parpde-scaling
#SBATCH --ntasks=128
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -eu

# Load the site's MPI module and activate parpde's environment here, or before sbatch.

strong=${1:-256} weak=${2:-64} study="runs/scaling-$SLURM_JOB_ID"

time_50_steps() { # name, ranks, and the cells along x, y and z
    srun --ntasks="$2" --kill-on-bad-exit parpde run cavity_3d --out "$study/$1-$2" \
        --set "grid.x={range=[0,1],cells=$3}" --set "grid.y={range=[0,1],cells=$4}" \
        --set "grid.z={range=[0,1],cells=$5}" --set time.step=1e-5 --set time.end=5e-4 \
        --set "check=[]"
    rm -r "$study/$1-$2/snapshots" "$study/$1-$2/checkpoints"
}

cells=("$weak" "$weak" "$weak")
for ((ranks = 1, axis = 0; ranks <= SLURM_NTASKS; ranks *= 2, axis = (axis + 1) % 3)); do
    time_50_steps strong "$ranks" "$strong" "$strong" "$strong"
    time_50_steps weak "$ranks" "${cells[@]}"
    cells[axis]=$((2 * cells[axis]))
done
python plot_scaling.py "$study"
