"""A small language model over a slow link. It learns Python's own source, which every host has.

On each host:  torchrun --nnodes 2 --nproc-per-node 4 ... examples/language_model.py
Start it again, on as many hosts or on others, and it resumes. docs/two-machines.md has the whole command.
"""

import argparse
import os
from pathlib import Path

import lightning.pytorch as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader

import signsvrg  # noqa: F401  (after Lightning, this registers the presets' names)

CONTEXT, WIDTH, BATCH = 32, 64, 16


class LanguageModel(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(256, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        block = nn.TransformerEncoderLayer(WIDTH, 2, 4 * WIDTH, dropout=0, batch_first=True, norm_first=True)
        self.blocks, self.head = nn.TransformerEncoder(block, 2, enable_nested_tensor=False), nn.Linear(WIDTH, 256)

    def training_step(self, windows: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, self.device)
        hidden = self.blocks(self.tokens(windows[:, :-1]) + self.positions.weight, mask, is_causal=True)
        loss = nn.functional.cross_entropy(self.head(hidden).mT, windows[:, 1:])
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 3e-3)


def main(steps: int = 200) -> float:
    L.seed_everything(0)  # equal weights do not have to cross the link
    text = torch.tensor(list(Path(argparse.__file__).read_bytes()))
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    trainer = L.Trainer(
        strategy="svrg_auto",
        devices=devices,
        num_nodes=int(os.environ.get("WORLD_SIZE", 1)) // devices,  # as many as torchrun has found today
        max_steps=steps,
        gradient_clip_val=1,
        callbacks=[ModelCheckpoint("checkpoints", every_n_train_steps=50, save_top_k=0, save_last=True)],
    )
    trainer.fit(LanguageModel(), DataLoader(text.unfold(0, CONTEXT + 1, 8), BATCH, shuffle=True), ckpt_path="last")
    return float(trainer.callback_metrics.get("loss", 0))


if __name__ == "__main__":
    main()
