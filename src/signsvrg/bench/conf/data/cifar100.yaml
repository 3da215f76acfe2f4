defaults: [base, _self_]

name: cifar100
epochs: 30
augment: true
