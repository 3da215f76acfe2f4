# @package _global_
# PYTHONPATH=studies/rules python studies/study.py study_rules --untuned --methods studies/methods/rules.txt data=imagefolder data.root=...
defaults: [study_cifar_fast, _self_]

sweep: study_rules
data:
  epochs: 2
model:
  network:
    widths: [8, 24, 32]
