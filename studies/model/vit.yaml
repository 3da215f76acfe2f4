name: vit
network:
  _target_: timm.create_model
  _partial_: true
  model_name: vit_tiny_patch16_224
  img_size: 32
  patch_size: 8
  embed_dim: 96
  depth: 3
