name: timm_resnet
network:
  _target_: timm.create_model
  _partial_: true
  model_name: test_resnet
