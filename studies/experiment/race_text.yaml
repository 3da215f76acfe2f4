# @package _global_
# sudo python studies/timing/bench_link.py experiment=race_text --optimizer eigensign '~optimizer.betas' --target 2.4 \
#   --latency-ms 50 --seeds 3 --give-up 520 --rates 10mbit data.root=... \
#   --methods auto:0.007,slow+sync_every=4+overlap_steps=3:0.007,topk6+overlap_steps=2+topk_density=0.125:0.007
defaults: [study_slow_text, _self_]

sweep: race_text
data:
  context: 32
  batch_size: 16
model:
  network:
    width: 160
    layers: 3
    heads: 4
optimizer:
  lr: 0.003
  betas: [0.9, 0.99]
