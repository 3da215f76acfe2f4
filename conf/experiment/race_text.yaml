# @package _global_
# sudo python scripts/timing/bench_link.py experiment=race_text --optimizer adamw --target 2.7 --latency-ms 50 \
#   --rates 10mbit,100mbit --seeds 3 --give-up 640 --give-up-seconds 150 data.root=... \
#   --methods very_slow,topk8+overlap_steps=2,orthotopk8@0.5,torchft8@0.3,slow,powersgd8,fp16,muon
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
