#!/bin/bash
# One run on one node. Near the time limit it checkpoints and exits 75: submit it again to go on.
#SBATCH --job-name=parsim
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --time=1:00:00
#SBATCH --signal=B:USR1@120

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(mpirun)
CASE=eco-epidemic/example-2
OUT=runs/example-2
SETTINGS=()

if [[ -e $OUT/case.toml ]]; then
    task=(resume "$OUT")
else
    task=(run "$CASE" -o "$OUT" "${SETTINGS[@]}")
fi

eval "$("${PARSIM[@]}" job-functions)"
run_stoppable "${LAUNCHER[@]}" "${PARSIM[@]}" "${task[@]}"
