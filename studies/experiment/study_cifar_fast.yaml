# @package _global_
# python studies/study.py study_cifar_fast --untuned --seeds 1 data.test_time_augmentation=true data=imagefolder data.root=...
# To tune, drop --untuned and add data.epochs=1 sweep=tuning, and --momentum for eigensign, muon, sgd and adamw.
defaults: [cifar10_fast, _self_]

sweep: study_cifar_fast
model:
  network:
    widths: [16, 48, 64]
    whitening_bias: false
