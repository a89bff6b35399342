#!/usr/bin/env bash
#SBATCH --job-name=xva
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@60

# Runs one job on a Ray cluster that lasts as long as the allocation. `xva` and `ray` must be on PATH.
#   sbatch [--nodes=N] [--gpus-per-node=N] infra/slurm/xva.sbatch JOB RUN [options for xva run]
set -euo pipefail

fail() {
    echo "xva.sbatch: $1" >&2
    exit "${2:-1}"
}

(($# >= 2)) || fail "usage: sbatch xva.sbatch JOB RUN [options for xva run]" 2
[[ -n ${SLURM_JOB_ID:-} ]] || fail "start this script with sbatch" 2
job=$1 run=$2
shift 2

names=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
mapfile -t nodes <<<"$names"
cpus=$SLURM_CPUS_PER_TASK gpus=${SLURM_GPUS_ON_NODE:-0}
if ((gpus > 0)); then
    device=gpu workers=$((${#nodes[@]} * gpus))
else
    device=cpu workers=$((${#nodes[@]} * cpus))
fi

# This script runs on the first node, whose name may also resolve to loopback.
head_ip=${XVA_HEAD_IP:-$(getent ahostsv4 "${nodes[0]}" | awk '$1 !~ /^127\./ && !found++ {print $1}' || true)}
[[ -n $head_ip ]] || fail "${nodes[0]} has no address that other nodes can reach; set XVA_HEAD_IP"

# Jobs may share a node, so each takes ten ports, below the ephemeral range, for those Ray would fix.
port=${XVA_PORT:-$((20000 + SLURM_JOB_ID % 1200 * 10))}
address=$head_ip:$port
export DASHBOARD_METRIC_PORT=$((port + 1)) AUTOSCALER_METRIC_PORT=$((port + 2))

# The token travels in the environment: any user of a node can read command lines.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
unset RAY_ADDRESS RAY_AUTH_TOKEN_PATH

# Not TMPDIR: a long path overflows Ray's socket names.
scratch=$(mktemp -d "/tmp/xva$SLURM_JOB_ID.XXXXXX")
export CUPY_CACHE_DIR=$scratch/cupy NUMBA_CACHE_DIR=$scratch/numba

driver='' head='' steps=()
step=(srun --overlap --export=ALL --nodes=1 --ntasks=1 --cpus-per-task="$cpus")

# By pid, because `ray stop` would also end this user's other jobs on the node.
# shellcheck disable=SC2329 # called from the trap
end() {
    (($#)) || return 0
    kill -TERM "$@" 2>/dev/null || true
    wait "$@" || true
}

# shellcheck disable=SC2329
clean_up() {
    trap '' TERM INT
    end ${driver:+"$driver"} # first, so that it gives up its claim on the run
    end ${steps[@]+"${steps[@]}"}
    end ${head:+"$head"}
    for node in "${nodes[@]:1}"; do
        "${step[@]}" --nodelist="$node" --immediate=10 rm -rf "$scratch" &
    done
    rm -rf "$scratch"
    wait
}
trap clean_up EXIT
trap 'exit 143' TERM
trap 'exit 130' INT

common=(--block --temp-dir="$scratch" --min-worker-port=0 --max-worker-port=0 --disable-usage-stats)

ray start "${common[@]}" --head --node-ip-address="$head_ip" --port="$port" --num-cpus=0 --num-gpus=0 \
    --include-dashboard=false --ray-client-server-port=$((port + 3)) --dashboard-agent-listen-port=$((port + 4)) &
head=$!

deadline=$((SECONDS + 180))
until timeout 20 ray health-check --address="$address" >/dev/null 2>&1; do
    kill -0 "$head" 2>/dev/null || fail "Ray's head did not start; if port $port is taken, set XVA_PORT"
    ((SECONDS < deadline)) || fail "Ray's head does not answer at $address"
    sleep 1
done

for node in "${nodes[@]:1}"; do
    "${step[@]}" --nodelist="$node" mkdir -m 700 "$scratch"
done
# A step for each node, so that losing one leaves the others running.
for node in "${nodes[@]}"; do
    "${step[@]}" --nodelist="$node" ray start "${common[@]}" --address="$address" \
        --num-cpus="$cpus" --num-gpus="$gpus" --dashboard-agent-listen-port=$((port + 5)) &
    steps+=($!)
done

# In the background, or bash would hold a signal back until the run ends.
xva run "$job" --out "$run" --address "$address" --device "$device" --workers "$workers" --wait 300 "$@" &
driver=$!
status=0
wait "$driver" || status=$?
driver=''
exit "$status"
