name: net
network:
  _target_: mine.Net
  _partial_: true
  width: 8
