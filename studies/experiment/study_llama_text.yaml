# @package _global_
# PYTHONPATH=examples/own python studies/study.py study_llama_text --methods studies/methods/other_text_models.txt --momentum data.root=...
defaults:
  - study_eigensign_text
  - override /model: llama
  - _self_

sweep: study_llama_text
