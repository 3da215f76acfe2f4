# Every GPU of one machine.
defaults: [default, _self_]

accelerator: gpu
devices: ${oc.decode:${oc.env:SLURM_NTASKS_PER_NODE,-1}}
