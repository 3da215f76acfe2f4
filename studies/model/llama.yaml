name: llama
network:
  _target_: llama.Llama
  _partial_: true
  hidden_size: 96
  intermediate_size: 256
  num_hidden_layers: 3
  num_attention_heads: 4
  num_key_value_heads: 2
