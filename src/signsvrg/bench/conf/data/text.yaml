defaults: [base, _self_]

name: text
epochs: 1
batch_size: 32
context: 64  # bytes that a sample predicts
test_fraction: 0.05
