#!/bin/bash
# A fit, shared among the ranks. When warned of the time limit, it stops and requeues itself.
#SBATCH --job-name=parsim
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=5
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(srun)
CASE=fitting/influenza
OUT=runs/influenza
SETTINGS=()
FIT_FLAGS=()
MAX_REQUEUES=20

eval "$("${PARSIM[@]}" job-functions)"
run_stoppable "${LAUNCHER[@]}" "${PARSIM[@]}" fit "$CASE" -o "$OUT" "${SETTINGS[@]}" "${FIT_FLAGS[@]}"
status=$?
requeue_if_stopped "$status"
exit "$status"
