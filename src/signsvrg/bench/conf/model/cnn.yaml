name: cnn
network:
  _target_: signsvrg.bench.models.cnn
  _partial_: true
  widths: [32, 64, 128]
