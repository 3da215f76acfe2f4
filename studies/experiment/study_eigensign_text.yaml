# @package _global_
# python studies/study.py study_eigensign_text --momentum --methods studies/methods/eigensign_text.txt data.root=...
defaults: [study_slow_text, _self_]

sweep: study_eigensign_text
data:
  partition: iid
trainer:
  devices: 1
  max_epochs: -1
