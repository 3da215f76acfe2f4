# @package _global_
# python scripts/study.py study_slow_text --methods scripts/methods/slow_text.txt data.root=...
defaults: [study_local_text, _self_]

sweep: study_slow_text
trainer:
  gradient_clip_val: 1
  val_check_interval: null
  limit_val_batches: 0  # the result has the validation loss all the same
