#!/bin/bash
# One run on several nodes. OUT must be on a file system that they share.
# Near the time limit it checkpoints and exits 75: submit it again to go on.
#SBATCH --job-name=parsim
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@300

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(srun)
CASE=eco-epidemic/example-3
OUT=runs/large
SETTINGS=()

if [[ -e $OUT/case.toml ]]; then
    task=(resume "$OUT")
else
    task=(run "$CASE" -o "$OUT" "${SETTINGS[@]}")
fi

eval "$("${PARSIM[@]}" job-functions)"
run_stoppable "${LAUNCHER[@]}" "${PARSIM[@]}" "${task[@]}"
