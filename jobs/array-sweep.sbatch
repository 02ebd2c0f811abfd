#!/bin/bash
# A sweep as an array from 0 to STRIDE - 1. Task N runs the members N, N + STRIDE, ... in turn.
# Submit it again to finish members that stopped early. The table is $OUT/sweep.csv.
#SBATCH --job-name=parsim
#SBATCH --array=0-5
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(srun)
CASE=eco-epidemic/example-10
OUT=runs/sweep
SETTINGS=()
VARY=(--vary parameters.c=4,6,10 --vary seed=0,1)
STRIDE=6

eval "$("${PARSIM[@]}" job-functions)"
run_stoppable "${LAUNCHER[@]}" "${PARSIM[@]}" sweep "$CASE" -o "$OUT" "${SETTINGS[@]}" \
    "${VARY[@]}" --member "$SLURM_ARRAY_TASK_ID" --stride "$STRIDE"
