defaults: [base, _self_]

name: parity
epochs: 5
train: {_target_: mine.parity, start: 0, stop: 1500}
test: {_target_: mine.parity, start: 1500, stop: null}
