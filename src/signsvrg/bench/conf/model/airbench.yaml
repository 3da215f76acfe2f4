# Jordan, 94% on CIFAR-10 in 3.29 Seconds on a Single GPU (arXiv:2404.00498).
name: airbench
network:
  _target_: signsvrg.bench.models.airbench
  _partial_: true
  widths: [64, 256, 256]
  whitening_bias: true  # false spares the backward pass through the largest activations
