"""A user's own Lightning script, with validation, a scheduler and early stopping, for bench_faults.py to disturb.

It writes each step to progress.txt, and its end to result.json.
"""

import argparse
import json
import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader

from signsvrg import EigenSign
from signsvrg.bench.models import gpt

CONTEXT, BATCH, TRAINING_WINDOWS, VALIDATION_WINDOWS = 64, 16, 7200, 480


class LanguageModel(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = gpt(vocabulary=256, context=CONTEXT, width=64, layers=2, heads=2)

    def training_step(self, windows: Tensor) -> Tensor:
        return nn.functional.cross_entropy(self.net(windows[:, :-1]).mT, windows[:, 1:])

    def validation_step(self, windows: Tensor) -> None:
        self.log("val_loss", self.training_step(windows), sync_dist=True)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.local_rank == 0:
            with Path("progress.txt").open("a") as file:
                print(self.global_step, self.trainer.num_nodes, file=file)

    def configure_optimizers(self) -> Any:
        optimizer = EigenSign(self, lr=0.01)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.6)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", type=Path, help="a folder of .txt files")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    text = torch.tensor(list(b"".join(file.read_bytes() for file in sorted(options.texts.glob("*.txt")))))
    windows = text.unfold(0, CONTEXT + 1, CONTEXT)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]
    validation, training = windows[:VALIDATION_WINDOWS], windows[-TRAINING_WINDOWS:]

    seed_everything(options.seed)
    devices, stopping = int(os.environ["LOCAL_WORLD_SIZE"]), EarlyStopping("val_loss", min_delta=0.01, patience=2)
    trainer = Trainer(
        strategy="svrg_auto",
        accelerator="cpu",
        devices=devices,
        num_nodes=int(os.environ["WORLD_SIZE"]) // devices,
        max_epochs=100,
        gradient_clip_val=1,
        callbacks=[stopping, ModelCheckpoint("checkpoints", every_n_train_steps=50, save_top_k=0, save_last=True)],
        logger=False,
        enable_progress_bar=False,
    )
    loaders = DataLoader(training, BATCH, shuffle=True), DataLoader(validation, BATCH)
    trainer.fit(LanguageModel(), *loaders, ckpt_path="last")
    result = {"steps": trainer.global_step, "epochs": trainer.current_epoch, "hosts at the end": trainer.num_nodes}
    result |= {"stopped early": stopping.stopped_epoch > 0, "val_loss": float(trainer.callback_metrics["val_loss"])}
    if trainer.local_rank == 0:
        Path("result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main()
