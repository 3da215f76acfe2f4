# Sends a sweep out as one job array. The partition and the account come from slurm/site.sh.
defaults:
  - submitit_slurm

name: signsvrg
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}  # null for a cluster without GPUs
cpus_per_task: 4
timeout_min: 240
array_parallelism: 64
signal_delay_s: 120  # a job checkpoints and requeues itself this long before its limit
setup: [export SLURM_KILL_BAD_EXIT=1]  # a rank that fails ends the job
additional_parameters:
  requeue: true
