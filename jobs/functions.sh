# run_stoppable COMMAND... runs a command, and returns its exit status. Not every launcher passes
# SLURM's warning of the time limit on, so the warning reaches the ranks as a file in $OUT.
run_stoppable() {
    export PARSIM_STOP_FILE=$OUT/stop-$SLURM_JOB_ID
    mkdir -p "$OUT" && rm -f "$PARSIM_STOP_FILE"
    trap 'echo SIGUSR1 >"$PARSIM_STOP_FILE"' USR1
    "$@" &
    local launcher=$! status
    # A signal ends `wait` early, so it is repeated until the command itself has ended.
    while kill -0 "$launcher" 2>/dev/null; do
        wait "$launcher"
    done
    wait "$launcher"
    status=$?
    rm -f "$PARSIM_STOP_FILE"
    return "$status"
}

# requeue_if_stopped STATUS requeues this job if a command stopped early, up to $MAX_REQUEUES times.
requeue_if_stopped() {
    (($1 == 75)) || return 0
    if ((${SLURM_RESTART_COUNT:-0} < MAX_REQUEUES)); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Requeued $MAX_REQUEUES times, which is the cap. Submit this job again to go on." >&2
    fi
}
