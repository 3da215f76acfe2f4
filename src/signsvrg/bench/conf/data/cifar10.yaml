defaults: [base, _self_]

name: cifar10
epochs: 30
augment: true
