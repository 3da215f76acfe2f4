"""A language model from `transformers` for the text benchmarks. See docs/bring-your-own.md."""

from transformers import LlamaConfig, LlamaForCausalLM


class Llama(LlamaForCausalLM):
    def __init__(self, vocabulary, context, **shape):
        super().__init__(LlamaConfig(vocab_size=vocabulary, max_position_embeddings=context, use_cache=False, **shape))

    def forward(self, tokens):
        return super().forward(tokens).logits
