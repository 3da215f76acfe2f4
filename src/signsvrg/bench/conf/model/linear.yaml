name: linear
network:
  _target_: signsvrg.bench.models.linear
  _partial_: true
  bias: true
