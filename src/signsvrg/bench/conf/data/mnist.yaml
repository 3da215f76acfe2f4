defaults: [base, _self_]

name: mnist
epochs: 5
