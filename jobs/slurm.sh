#!/usr/bin/env bash
# Starts Ray on a SLURM allocation and runs a sweep on it. Activate cklpe's environment first.
#
#   sbatch jobs/slurm.sh -m clusters=1,10,100 output_dir=$PWD/sweep-1
#
# After a time limit, submit the same command again to resume.
#SBATCH --job-name=cklpe
#SBATCH --nodes=4
#SBATCH --exclusive
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail

# srun hands the environment, and with it the token, to every node.
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

# This script runs on the first node, which becomes the head.
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# A block of 1,000 ports by job, below those that Linux hands out at random. It keeps two Rays
# apart where a site shares nodes despite --exclusive.
port=$((20000 + SLURM_JOB_ID % 12 * 1000))
address=${nodes[0]}:$port

# Ray would size itself by the whole node, not by the allocation. SLURM counts in MiB, and
# --mem=0 means all there is.
bytes=$((${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_PER_TASK))} * 1024 * 1024))
options=(
  --num-cpus="$SLURM_CPUS_PER_TASK"
  --node-manager-port=$((port + 1)) --object-manager-port=$((port + 2))
  --runtime-env-agent-port=$((port + 3)) --metrics-export-port=$((port + 4))
  --dashboard-agent-listen-port=$((port + 5)) --dashboard-agent-grpc-port=$((port + 6))
  --min-worker-port=$((port + 10)) --max-worker-port=$((port + 999))
)
if ((bytes)); then
  options+=(--memory=$((bytes * 7 / 10)) --object-store-memory=$((bytes * 2 / 10)))
fi

start_ray() {
  srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" \
    ray start --block "${options[@]}" "${@:2}" &
}

start_ray "${nodes[0]}" --head --port="$port" --include-dashboard=false
for _ in {1..60}; do
  ray health-check --address="$address" 2>/dev/null && break
  sleep 2
done
for node in "${nodes[@]:1}"; do
  start_ray "$node" --address="$address"
done

# Nodes that join late get work too. SLURM ends the Ray processes when this script ends.
python -m cklpe.launch "ray.address=$address" "$@"
