#!/usr/bin/env bash
# Runs a sweep as a Ray job. Needs `cklpe[jobs]` here and cklpe on every node.
#
#   RAY_API_SERVER_ADDRESS=http://HEAD:8265 jobs/submit.sh /data/sweep-1 -m clusters=1,10,100
#
# The first argument is a lasting folder on the head node: a job's own working folder is deleted
# when the job ends. Submit the same command again to resume.
set -euo pipefail

if [[ ${1:-} != /* ]]; then
  echo "usage: $0 ABSOLUTE_OUTPUT_DIR [-m] [key=value ...]" >&2
  exit 2
fi
output=$1
shift

# A tracking.uri among the arguments comes later, and so wins.
exec ray job submit -- python -m cklpe.launch ray.address=auto \
  "output_dir=$output" "tracking.uri=${MLFLOW_TRACKING_URI:-sqlite:///$output/mlflow.db}" "$@"
