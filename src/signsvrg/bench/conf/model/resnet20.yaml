name: resnet20
network:
  _target_: signsvrg.bench.models.resnet20
  _partial_: true
