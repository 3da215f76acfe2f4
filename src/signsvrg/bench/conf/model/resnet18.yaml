name: resnet18
network:
  _target_: signsvrg.bench.models.resnet18
  _partial_: true
