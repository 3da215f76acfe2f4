"""Other people's models, on random weights, against autograd on copies; and their trainers with `onebit_hook`."""

import copy

import numpy as np
import pytest
import torch
from helpers import onebit_oracle
from helpers.oracle import QUIET
from helpers.processes import on_ranks
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.demos import boring_classes, lstm, transformer
from torch import nn

from signsvrg import OneBitState, SVRGCallback, onebit_hook

pytestmark = pytest.mark.filterwarnings("error:At step")
STEPS = 3


class Wrapped(LightningModule):
    def __init__(self, network, loss):
        super().__init__()
        self.network, self.loss = network, loss

    def training_step(self, batch, batch_idx):
        return self.loss(self.network, batch)


def tokens(shifted):
    batches = torch.randint(20, (STEPS, 4, 7))
    return [(batch[:, :-1].contiguous(), batch[:, 1:].contiguous()) if shifted else batch for batch in batches]


def causal_lm(dropout, family):
    import peft
    import transformers

    if family == "gpt2":
        rates = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), dropout)
        config = transformers.GPT2Config(vocab_size=20, n_embd=8, n_layer=1, n_head=2, **rates)
    else:  # its rotary table grows with the input, and is kept beside a plain attribute
        rope = {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 100.0}
        sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
        config = transformers.LlamaConfig(vocab_size=20, **sizes, max_position_embeddings=4, rope_parameters=rope)
    lora = peft.LoraConfig(r=2, lora_dropout=dropout, init_lora_weights=False, target_modules="all-linear")
    network = peft.get_peft_model(transformers.AutoModelForCausalLM.from_config(config), lora).train()
    batches = [batch[:, : 5 + index] for index, batch in enumerate(tokens(False))]
    return Wrapped(network, lambda network, batch: network(batch, labels=batch).loss), batches


def timm_with_ema(dropout):
    import timm

    student = timm.create_model("test_resnet", num_classes=3, drop_rate=dropout, drop_path_rate=dropout)
    teacher = timm.utils.ModelEmaV3(student, decay=0.5).requires_grad_(False)

    def loss(pair, batch):
        pair[1].update(pair[0])
        return (pair[0](batch) - pair[1](batch).flip(1) - 1).square().mean()

    return Wrapped(nn.ModuleList([student, teacher]), loss), list(torch.randn(STEPS, 4, 3, 64, 64))


def lstm_demo(dropout):
    module = lstm.LightningLSTM(20)
    module.model, module.prepare_data = lstm.SimpleLSTM(20, 8, 8, 2, dropout), lambda: None
    return module, tokens(True)


def transformer_demo(dropout):
    module = transformer.LightningTransformer(20)
    module.model, module.prepare_data = transformer.Transformer(20, 8, 2, 8, 1, dropout), lambda: None
    return module, tokens(True)


MODELS = {
    "gpt2 with LoRA": lambda dropout: causal_lm(dropout, "gpt2"),
    "llama with LoRA": lambda dropout: causal_lm(dropout, "llama"),
    "timm with an EMA teacher": timm_with_ema,
    "lstm demo": lstm_demo,
    "transformer demo": transformer_demo,
    "boring demo": lambda _: (boring_classes.BoringModel(), list(torch.randn(STEPS, 4, 32))),
}


class Copies(Callback):
    def __init__(self):
        self.before, self.v = [], []

    def on_train_batch_start(self, trainer, module, *_):
        if getattr(module, "hidden", None):  # a carried state has a graph, which deepcopy refuses
            module.hidden = tuple(state.detach() for state in module.hidden)
        self.before.append(copy.deepcopy(module))

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.v.append(torch.cat([p.grad.flatten() for p in module.parameters() if p.grad is not None]))


def fit(name, dropout, *callbacks):
    torch.manual_seed(0)
    (module, batches), copies = MODELS[name](dropout), Copies()
    module.configure_optimizers = lambda: torch.optim.SGD([p for p in module.parameters() if p.requires_grad], 0.05)
    data = torch.utils.data.DataLoader(batches, batch_size=None)
    Trainer(**QUIET, max_epochs=1, limit_val_batches=0, callbacks=[*callbacks, copies]).fit(module, data)
    return copies, batches


def gradient(module, batch):
    twin = copy.deepcopy(module)
    twin.log = lambda *_, **__: None
    output = twin.training_step(batch, 0)
    twin.zero_grad()
    (output["loss"] if isinstance(output, dict) else output).backward()
    return torch.cat([p.grad.flatten() for p in twin.parameters() if p.grad is not None])


@pytest.mark.parametrize("name", MODELS)
def test_v_is_that_of_autograd_on_copies(name):
    copies, batches = fit(name, 0.0, SVRGCallback(share_frozen=True))
    at_snapshot = [gradient(copies.before[0], batch) for batch in batches]
    for before, v, batch, stale in zip(copies.before, copies.v, batches, at_snapshot, strict=True):
        expected = gradient(before, batch) - stale + sum(at_snapshot) / STEPS
        assert (v - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("name", MODELS)
def test_with_dropout_the_passes_agree_and_leave_no_trace(name):
    fit(name, 0.3, SVRGCallback(1, on_mismatch="error"))
    with_passes, without = fit(name, 0.3, SVRGCallback(2, coefficient=0.0))[0], fit(name, 0.3)[0]
    torch.testing.assert_close(with_passes.v, without.v, rtol=0, atol=0)


class Linear(nn.Module):
    """Its gradient is its input."""

    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(9, 11))

    def forward(self, wanted):
        return {"loss": (self.x * wanted).sum()}


WANTED = torch.randn(2, 9, 11, generator=torch.Generator().manual_seed(0))


def other_trainers():
    import accelerate
    import transformers

    class Hooking(transformers.TrainerCallback):
        def on_train_begin(self, *_, **__):
            trainer.model_wrapped.register_comm_hook(OneBitState(trainer.model_wrapped), onebit_hook)

    sgd = {"optim": "sgd", "learning_rate": 1.0, "lr_scheduler_type": "constant", "max_grad_norm": 0}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True}
    arguments = transformers.TrainingArguments(
        "out", use_cpu=True, ddp_backend="gloo", max_steps=3, per_device_train_batch_size=1, **sgd, **quiet
    )
    data = [{"wanted": each} for each in WANTED]
    trainer = transformers.Trainer(Linear(), arguments, train_dataset=data, callbacks=[Hooking()])
    trainer.train()

    accelerator = accelerate.Accelerator(cpu=True)
    model = accelerator.prepare(Linear())
    model.register_comm_hook(OneBitState(model), onebit_hook)
    accelerator.backward(model(WANTED[accelerator.process_index])["loss"])
    return trainer.model.x.detach(), model.module.x.grad


def test_onebit_under_transformers_trainer_and_accelerate():
    (trained, gradient), other = on_ranks(2, other_trainers)
    torch.testing.assert_close(other, (trained, gradient), rtol=0, atol=0)
    np.testing.assert_allclose(gradient, next(onebit_oracle.all_reduce([WANTED.numpy()])), atol=1e-5)
    orders = [(0, second, third) for second in (0, 1) for third in (0, 1)]  # its sampler may swap the ranks' samples
    moves = [sum(onebit_oracle.all_reduce(WANTED.roll(swap, 0).numpy() for swap in order)) for order in orders]
    assert min(np.abs(trained.numpy() + move).max() for move in moves) < 1e-5
