name: gpt
network:
  _target_: signsvrg.bench.models.gpt
  _partial_: true
  width: 64
  layers: 2
  heads: 2
