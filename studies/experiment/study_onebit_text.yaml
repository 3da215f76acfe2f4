# @package _global_
# python studies/study.py study_onebit_text data.root=...
defaults:
  - override /data: text
  - override /model: gpt

sweep: study_onebit_text
powersgd_rank: 2  # the lowest that sends at least the bits of onebit
data:
  partition: by_label
trainer:
  devices: 8
  accelerator: cpu
  max_steps: 800
  val_check_interval: 200
schedule:
  warmup_steps: 40
measure_samples: 1024

hydra:
  sweeper:
    params:
      optimizer: adamw
      exchange: allreduce,onebit,powersgd
      lr_scale: 0.5,1,2
