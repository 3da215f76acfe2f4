#!/usr/bin/env bash
# A run for each line of overrides in a file, into sweeps/NAME. From the checkout:
#   sbatch --array=1-$(grep -c . jobs.txt) slurm/array.sbatch jobs.txt sweep=NAME [overrides]
#SBATCH --job-name=signsvrg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
source slurm/site.sh

read -ra overrides <<<"$(tr -d '\r' <"$1" | grep . | sed -n "${SLURM_ARRAY_TASK_ID:?submit with --array}p")"
if ((${#overrides[@]} == 0)); then
  echo "$1 has no job $SLURM_ARRAY_TASK_ID. Its lines count from 1." >&2
  exit 1
fi
srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" python train.py \
  trainer.num_nodes="$SLURM_NNODES" trainer.devices="$SLURM_NTASKS_PER_NODE" trainer.enable_progress_bar=false \
  'runs_dir=sweeps/${sweep}' "${@:2}" "${overrides[@]}"
