# Start one process for each GPU, with srun or torchrun.
defaults: [multi_gpu, _self_]

num_nodes: ${oc.decode:${oc.env:SLURM_NNODES,2}}
