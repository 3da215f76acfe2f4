name: shufflenet
network:
  _target_: torchvision.models.shufflenet_v2_x0_5
  _partial_: true
