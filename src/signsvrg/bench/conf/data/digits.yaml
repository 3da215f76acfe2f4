defaults: [base, _self_]

name: digits
epochs: 30
val_fraction: 0.1
