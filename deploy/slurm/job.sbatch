#!/bin/bash
# One daskscreen command on a cluster that lasts as long as the job, with a worker for each task:
#   sbatch --mem-per-cpu=4G deploy/slurm/job.sbatch stack MAP CATALOG --out DIR
# Set INTERFACE to the nodes' fast network, such as ib0.
# No memory is asked for here, since sbatch refuses --mem beside a script's --mem-per-cpu.
#SBATCH --job-name=daskscreen
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
set -euo pipefail
: "${DASK_CONFIG:?Run deploy/make-tls.sh DIR, and export DASK_CONFIG=DIR.}"

file=$PWD/scheduler-$SLURM_JOB_ID.json
log=dask-$SLURM_JOB_ID.log
common=(--scheduler-file "$file" --protocol tls ${INTERFACE:+--interface "$INTERFACE"})

# Status pages ask for no password, so they stay on loopback.
dask scheduler "${common[@]}" --port 0 --dashboard-address 127.0.0.1:8787 &>> "$log" &
scheduler=$!
trap 'kill $scheduler || true; wait $scheduler || true; rm -f "$file"' EXIT
until [ -s "$file" ]; do kill -0 $scheduler && sleep 0.2 || exit 1; done

# On each node, as nodes may hold unequal numbers of tasks. With no limit, dask finds the node's.
worker() {
    local threads=$1 share=${SLURM_MEM_PER_CPU:-0} limit=auto
    if ((${SLURM_MEM_PER_NODE:-0})); then
        share=$((SLURM_MEM_PER_NODE / ${SLURM_CPUS_ON_NODE:-$threads}))
    fi
    if ((share)); then limit=$((share * threads))MiB; fi
    exec dask worker "${@:2}" --nthreads "$threads" --memory-limit $limit
}

# The job goes on while any worker lives, and does not sit idle once all are gone.
(
    trap 'kill $scheduler' EXIT
    threads=${SLURM_CPUS_PER_TASK:-1}
    srun --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=0 \
        bash -c "$(declare -f worker); worker \"\$@\"" - "$threads" \
        "${common[@]}" --dashboard-address 127.0.0.1:0 --death-timeout 120
) &>> "$log" &

daskscreen "$@" --scheduler "$file"
