#!/bin/bash
# A run longer than the time limit: it checkpoints when warned and requeues itself, up to a cap.
#SBATCH --job-name=parsim
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(srun)
CASE=eco-epidemic/example-2
OUT=runs/example-2
SETTINGS=()
MAX_REQUEUES=20

if [[ -e $OUT/case.toml ]]; then
    task=(resume "$OUT")
else
    task=(run "$CASE" -o "$OUT" "${SETTINGS[@]}")
fi

eval "$("${PARSIM[@]}" job-functions)"
run_stoppable "${LAUNCHER[@]}" "${PARSIM[@]}" "${task[@]}"
status=$?
requeue_if_stopped "$status"
exit "$status"
