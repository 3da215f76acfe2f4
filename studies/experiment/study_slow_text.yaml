# @package _global_
# python studies/study.py study_slow_text --methods studies/methods/slow_text.txt data.root=...
defaults: [study_onebit_text, _self_]

sweep: study_slow_text
measure_every_n_epochs: 0
measure_samples: 256
trainer:
  gradient_clip_val: 1
  val_check_interval: null
  limit_val_batches: 0  # the result has the validation loss all the same
