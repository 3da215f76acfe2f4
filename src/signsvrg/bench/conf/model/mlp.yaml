name: mlp
network:
  _target_: signsvrg.bench.models.mlp
  _partial_: true
  hidden: [128]
