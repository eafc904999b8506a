#!/usr/bin/env bash
# Starts Ray on a SLURM allocation and runs a sweep on it. Activate cklpe's environment first.
#
#   sbatch --mem=0 jobs/slurm.sh -m clusters=1,10,100 output_dir=$PWD/sweep-1
#
# Ask for memory in any of sbatch's ways; --mem=0 is all of each node's. None is set here, since
# sbatch refuses two ways at once. After a time limit, submit the same command again to resume.
#SBATCH --job-name=cklpe
#SBATCH --nodes=4
#SBATCH --exclusive
#SBATCH --no-kill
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

ports=(
  --node-manager-port=$((port + 1)) --object-manager-port=$((port + 2))
  --runtime-env-agent-port=$((port + 3)) --metrics-export-port=$((port + 4))
  --dashboard-agent-listen-port=$((port + 5)) --dashboard-agent-grpc-port=$((port + 6))
  --min-worker-port=$((port + 10)) --max-worker-port=$((port + 999))
)

# Runs on each node, since nodes may differ. Ray would size itself by the whole node, not by the
# allocation. Takes the job's MiB per node and per CPU, where 0 is no limit, then Ray's options.
start_sized() {
  local cpus=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE} memory=()
  local bytes=$((($1 ? $1 : $2 * cpus) * 1024 * 1024))
  if ((bytes)); then
    memory=(--memory=$((bytes * 7 / 10)) --object-store-memory=$((bytes * 2 / 10)))
    local fit=$((bytes * 7 / 10 / 250000000))  # a worker takes 250 MB
    if ((fit < cpus)); then
      cpus=$((fit ? fit : 1))
      echo "$SLURMD_NODENAME: the job's memory allows $cpus workers. For more, raise --mem." >&2
    fi
  fi
  exec ray start --block --num-cpus="$cpus" "${memory[@]}" "${@:3}"
}

# To srun, --mem=0 is all that the job has. It also overrules the memory variables, of which a job
# submitted from within another can have two, and srun would refuse that.
start_ray() {
  srun --nodes=1 --ntasks=1 --nodelist="$1" --mem=0 --export=ALL \
    ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"} \
    bash -c "$(declare -f start_sized); start_sized \"\$@\"" start_sized \
    "${SLURM_MEM_PER_NODE:-0}" "${SLURM_MEM_PER_CPU:-0}" "${ports[@]}" "${@:2}" &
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
