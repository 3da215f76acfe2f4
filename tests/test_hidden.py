"""Which parameters count as hidden matrices, in our models and in other people's."""

import itertools

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.utils import parametrizations, prune

from signsvrg import hidden_matrices
from signsvrg.bench.models import gpt, resnet20


def trained(model, select=True):
    return [name for name in hidden_matrices(model, select) if model.get_parameter(name).requires_grad]


def layers_of(names, depth=2):
    return [name.split(".")[-depth] for name in names]


def test_our_models():
    ours = gpt(vocabulary=9, context=4, width=8, layers=1, heads=1)
    assert trained(ours) == [f"blocks.0.{name}.weight" for name in ("attend.1", "mix", "widen.1", "narrow")]
    assert hidden_matrices(dict(ours.named_parameters())) == hidden_matrices(ours)
    assert hidden_matrices(ours)["blocks.0.attend.1.weight"] == (1, 24, 8)
    assert trained(ours, lambda name, _: "head" in name) == ["head.1.weight"]
    assert trained(ours, False) == []
    resnet = resnet20((3, 32, 32), 10)
    assert trained(resnet) == [name for name, p in resnet.named_parameters() if p.dim() == 4]


def test_a_language_model_with_a_tied_head_and_with_lora():
    import peft
    from transformers import GPT2Config, GPT2LMHeadModel

    tied = GPT2LMHeadModel(GPT2Config(vocab_size=9, n_positions=4, n_embd=8, n_layer=1, n_head=1))
    assert layers_of(trained(tied)) == ["c_attn", "c_proj", "c_fc", "c_proj"]
    lora = peft.get_peft_model(tied, peft.LoraConfig(r=2, target_modules=["c_attn", "wpe"], fan_in_fan_out=True))
    assert layers_of(trained(lora), 3) == ["lora_A", "lora_B"]


def test_lora_on_a_classifier_leaves_its_head_out():
    import peft
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"vocab_size": 9, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    bert = BertForSequenceClassification(BertConfig(**sizes, intermediate_size=8, num_labels=8))
    lora = peft.get_peft_model(bert, peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["query"]))
    assert lora.base_model.classifier.modules_to_save.default.weight.requires_grad
    assert layers_of(trained(lora), 4) == ["query", "query"]
    plain = nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 3))
    assert (
        layers_of(trained(peft.get_peft_model(plain, peft.LoraConfig(r=2, target_modules=["0", "1"]))), 4) == ["0"] * 2
    )


def test_mixtrals_experts_are_matrices_of_their_own():
    from transformers import MixtralConfig, MixtralForCausalLM

    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 4}
    config = MixtralConfig(vocab_size=9, hidden_size=16, intermediate_size=24, num_hidden_layers=1, **heads)
    found = {name.rpartition(".")[2]: shape for name, shape in hidden_matrices(MixtralForCausalLM(config)).items()}
    assert (found["gate_up_proj"], found["down_proj"]) == ((4, 48, 16), (4, 16, 24))


def test_vision_models():
    import timm
    from torchvision.models import googlenet, mobilenet_v3_small

    vit = timm.create_model("vit_tiny_patch16_224", depth=1, embed_dim=6, img_size=32)
    assert layers_of(trained(vit)) == ["proj", "qkv", "proj", "fc1", "fc2"]
    with torch.device("meta"):
        mobile, auxiliary = mobilenet_v3_small(), googlenet(init_weights=False)
    weights = {f"{name}.weight": m for name, m in mobile.named_modules() if isinstance(m, nn.Conv2d | nn.Linear)}
    depthwise = {name for name, module in weights.items() if getattr(module, "groups", 1) > 1}
    assert weights.keys() - trained(mobile) == depthwise | {"classifier.3.weight"}
    assert "fc.weight" not in trained(auxiliary)


@pytest.mark.parametrize("head", ["head", "lm_head", "classifier", "out"])
def test_the_order_of_declaration_does_not_matter(head):
    parts = {"body": nn.Linear(12, 16), "neck": nn.Linear(16, 16), head: nn.Linear(16, 5)}
    for order in itertools.permutations(parts):
        assert sorted(trained(nn.ModuleDict({name: parts[name] for name in order}))) == ["body.weight", "neck.weight"]


def test_several_heads_and_a_head_in_front_of_convolutions():
    parts = {"policy_head": nn.Linear(8, 8), "value_head": nn.Linear(8, 2), "trunk": nn.Conv2d(3, 8, 3)}
    assert trained(nn.ModuleDict(parts)) == ["trunk.weight"]


def test_what_only_looks_like_a_head_stays_hidden():
    block = nn.ModuleDict({"head": nn.Linear(8, 8)})
    model = nn.ModuleDict({"multi_head": nn.Linear(8, 24), "blocks": nn.ModuleList([block]), "last": nn.Linear(8, 8)})
    assert trained(model) == ["multi_head.weight", "blocks.0.head.weight"]
    decoder = nn.Sequential(nn.Conv2d(1, 4, 3), nn.Linear(36, 50), nn.ConvTranspose2d(2, 1, 3))
    assert trained(decoder) == ["0.weight", "1.weight"]


def test_a_head_that_is_tied_to_the_embedding_is_still_the_head():
    model = nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.Linear(8, 9))
    model[2].weight = model[0].weight
    assert trained(model) == ["1.weight"]


@pytest.mark.parametrize(
    "wrap", [checkpoint_wrapper, parametrizations.spectral_norm, lambda layer: prune.identity(layer, "weight")]
)
def test_wrappers_hide_neither_the_head_nor_a_depthwise_convolution(wrap):
    model = nn.Sequential(*map(wrap, (nn.Conv1d(9, 9, 9, groups=9), nn.Conv1d(9, 4, 9), nn.Linear(4, 3))))
    assert [(name[0], shape) for name, shape in hidden_matrices(model).items()] == [("1", (1, 4, 81))]


def test_only_matrices_are_asked_about():
    assert trained(nn.Sequential(nn.Linear(3, 1), nn.Linear(1, 3), nn.LayerNorm(3)), lambda *_: True) == []
    stacked = nn.ParameterDict({"up": torch.zeros(3, 8, 8), "up_bias": torch.zeros(3, 8)})
    assert trained(nn.Sequential(nn.LayerNorm((4, 4)), stacked, nn.Linear(8, 2))) == ["1.up"]
