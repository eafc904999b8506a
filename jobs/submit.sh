#!/usr/bin/env bash
# Runs a sweep as a Ray job. Needs `cklpe[jobs]` here and cklpe on every node.
#
#   RAY_API_SERVER_ADDRESS=http://HEAD:8265 jobs/submit.sh /data/sweep-1 -m clusters=1,10,100
#
# The first argument is a lasting folder on the head node: a job's own working folder is deleted
# when the job ends. Name input files by their absolute paths on the head. Submit the same command
# again to resume. Runs go to MLFLOW_TRACKING_URI as set here, else to mlflow.db in that folder.
set -euo pipefail

if [[ ${1:-} != /* ]]; then
  echo "usage: $0 ABSOLUTE_OUTPUT_DIR [-m] [key=value ...]" >&2
  exit 2
fi

# A tracking.uri may hold a password, so this script starts again without it in its arguments.
others=()
for word in "$@"; do
  if [[ $word =~ ^\+*tracking\.uri=[\"\']?(.*[^\"\']) ]]; then
    export MLFLOW_TRACKING_URI=${BASH_REMATCH[1]}
  else
    others+=("$word")
  fi
done
((${#others[@]} == $#)) || exec bash "$0" "${others[@]}"
output=$1
shift

# Ray shows a job's command and its env_vars in process arguments and logs, but not the contents
# of an uploaded file. The file deletes itself; its random name keeps Ray from reusing an upload.
upload=$(mktemp -d)
trap 'rm -rf "$upload"' EXIT
script=$(mktemp "$upload/sweep.XXXXXXXX")
{
  echo 'rm -- "$0"'
  echo 'unset RAY_JOB_CONFIG_JSON_ENV_VAR'  # or every worker node would fetch the upload
  printf 'export MLFLOW_TRACKING_URI=%q\n' "${MLFLOW_TRACKING_URI:-sqlite:///$output/mlflow.db}"
  printf '%q ' exec python -m cklpe.launch ray.address=auto "output_dir=$output" "$@"
} >"$script"
ray job submit --working-dir "$upload" -- bash "${script##*/}"
