"""LoRA under transformers.Trainer with EigenSign, and if asked with snapshots. See docs/transformers.md.

python examples/transformers_lora.py TEXT_FILE
"""

import argparse
from pathlib import Path

import peft
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments, set_seed
from transformers.trainer_utils import get_last_checkpoint

from signsvrg import EigenSign, VarianceReducer


class SnapshotTrainer(Trainer):
    """Gives the optimizer a variance-reduced gradient. It is for one device, without accumulation or fp16."""

    reducer = None

    def training_step(self, model, inputs, num_items_in_batch=None):
        def loss_fn(batch):
            return model(**batch).loss

        model.train()
        if self.reducer is None:  # also after a resume, which so begins with a new snapshot
            self.reducer = VarianceReducer(model, self.optimizer, loss_fn, self.get_train_dataloader())
        return self.reducer.backward(inputs).detach()


def fit(base, windows, folder, lr, steps, optimizer=EigenSign, snapshots=False, seed=0):
    """Goes on from the folder's last checkpoint, if there is one. Returns the loss on the last 64 windows."""
    set_seed(seed)
    lora = peft.LoraConfig(r=8, target_modules="all-linear", fan_in_fan_out=True, task_type="CAUSAL_LM")
    samples = [{"input_ids": window, "labels": window} for window in windows]
    settings = {"learning_rate": lr, "max_steps": steps, "per_device_train_batch_size": 4, "save_steps": 20}
    trainer = (SnapshotTrainer if snapshots else Trainer)(
        peft.get_peft_model(base, lora),
        TrainingArguments(folder, seed=seed, **settings),
        train_dataset=samples[:-64],
        optimizer_cls_and_kwargs=(optimizer, {"lr": lr, "weight_decay": 0.0}),
    )
    trainer.train(resume_from_checkpoint=get_last_checkpoint(folder))
    return trainer.evaluate(samples[-64:])["eval_loss"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--lr", type=float, default=0.01)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--adamw", action="store_true", help="the baseline, in place of EigenSign")
    parser.add_argument("--snapshots", action="store_true")
    given, name = parser.parse_args(), "distilbert/distilgpt2"
    tokens = torch.tensor(AutoTokenizer.from_pretrained(name)(given.text.read_text("utf-8"), verbose=False).input_ids)
    folder = "-".join(map(str, ["lora", given.text.stem, *list(vars(given).values())[1:]]))
    arguments = given.lr, given.steps, torch.optim.AdamW if given.adamw else EigenSign, given.snapshots, given.seed
    loss = fit(AutoModelForCausalLM.from_pretrained(name), tokens.unfold(0, 64, 64), folder, *arguments)
    print(f"Held-out loss: {loss:.4f} nats a token")
