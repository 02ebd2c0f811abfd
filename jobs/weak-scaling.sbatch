#!/bin/bash
# A domain that grows with the ranks, at a fixed spacing. Ideally the time stays the same.
# CELLS and LENGTHS describe the domain of one rank. Each doubling widens the next axis in turn.
#SBATCH --job-name=parsim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=1:00:00

# Load MPI and the environment that holds parsim here.
PARSIM=(parsim)
LAUNCHER=(srun)
CASE=eco-epidemic/example-3
OUT=runs/weak
SETTINGS=()
CELLS=(400 400)
LENGTHS=(100 100)

set -e
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    names=(x y z) cells='' domain=()
    for axis in "${!CELLS[@]}"; do
        factor=1
        for ((reach = 2 << axis; reach <= ranks; reach <<= ${#CELLS[@]})); do
            factor=$((2 * factor))
        done
        cells+="$((CELLS[axis] * factor)),"
        domain+=(--set "domain.${names[axis]}=[0, '$factor*${LENGTHS[axis]}']")
    done
    "${LAUNCHER[@]}" -n "$ranks" "${PARSIM[@]}" run "$CASE" -o "$OUT/ranks-$ranks" \
        "${SETTINGS[@]}" "${domain[@]}" --set "domain.cells=[$cells]" --overwrite --profile
done
grep -H 'finished at' "$OUT"/ranks-*/run.log
