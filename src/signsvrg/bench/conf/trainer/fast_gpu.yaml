# One GPU at its fastest. Add compile=true for long runs.
defaults: [default, _self_]

accelerator: gpu
precision: bf16-mixed  # 16-mixed on cards older than Ampere
benchmark: true  # cuDNN times its kernels and picks the fastest, so a resume is no longer exact to the bit
