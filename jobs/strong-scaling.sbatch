#!/bin/bash
# The same case on 1, 2, 4, ... ranks. Ideally the time halves at each doubling.
#SBATCH --job-name=parsim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=1:00:00

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(srun)
CASE=eco-epidemic/example-3
OUT=runs/strong
SETTINGS=()

set -e
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    "${LAUNCHER[@]}" -n "$ranks" "${PARSIM[@]}" run "$CASE" -o "$OUT/ranks-$ranks" \
        "${SETTINGS[@]}" --overwrite --profile
done
grep -H 'finished at' "$OUT"/ranks-*/run.log
