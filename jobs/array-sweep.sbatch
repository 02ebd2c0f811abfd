#!/bin/bash
# One member of a sweep per array task; --array runs from 0 to the number of members minus one.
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

exec "${LAUNCHER[@]}" "${PARSIM[@]}" sweep "$CASE" -o "$OUT" "${SETTINGS[@]}" "${VARY[@]}" \
    --member "$SLURM_ARRAY_TASK_ID"
