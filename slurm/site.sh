# Your cluster's settings. Before submitting, run: source slurm/site.sh
# sbatch reads the SBATCH_ variables, for the scripts here and for hydra/launcher=slurm alike.

# export SBATCH_PARTITION=gpu
# export SBATCH_ACCOUNT=my-project
# export SBATCH_QOS=normal

# For compute nodes without internet. Upload afterwards with signsvrg-sync.
# export WANDB_MODE=offline

# module load python cuda
if [ -f .venv/bin/activate ]; then . .venv/bin/activate; fi
