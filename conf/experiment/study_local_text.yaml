# @package _global_
# python scripts/study.py study_local_text --methods scripts/methods/local_text.txt data.root=...
defaults: [study_onebit_text, _self_]

sweep: study_local_text
measure_every_n_epochs: 0
measure_samples: 256
