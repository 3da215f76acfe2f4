#!/usr/bin/env bash
# One run on several nodes, with exact gradients. Over a slow link between them, add exchange=twobit, which is lossy.
# From the checkout: sbatch slurm/multi_node.sbatch [overrides]
#SBATCH --job-name=signsvrg
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
source slurm/site.sh

srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" python train.py \
  trainer.num_nodes="$SLURM_NNODES" trainer.devices="$SLURM_NTASKS_PER_NODE" \
  island_size=node local_checkpoints=true "$@"
