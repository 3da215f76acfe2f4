name: convnext
network:
  _target_: timm.create_model
  _partial_: true
  model_name: convnext_atto
  patch_size: 2
  depths: [1, 1, 1, 1]
  dims: [24, 48, 96, 96]
