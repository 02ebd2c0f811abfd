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

# The warning reaches only this shell, which must be free to pass it on.
warned=0
trap 'warned=1; kill -USR1 "$launcher" 2>/dev/null' USR1
"${LAUNCHER[@]}" "${PARSIM[@]}" "${task[@]}" &
launcher=$!
while kill -0 "$launcher" 2>/dev/null; do
    wait "$launcher"
done
wait "$launcher"
status=$?

# A warning that came during start-up kills the launcher (128 + signal) and loses nothing.
if ((status == 75 || (warned && status > 128))); then
    if ((${SLURM_RESTART_COUNT:-0} < MAX_REQUEUES)); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Requeued $MAX_REQUEUES times, which is the cap. Submit this job again to go on." >&2
    fi
fi
exit "$status"
