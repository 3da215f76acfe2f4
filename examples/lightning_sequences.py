"""SignSVRG under Lightning: a GRU learns whether a sequence's first token comes up again."""

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from signsvrg import SignSVRG, SVRGCallback


class Recall(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.dropout = nn.Embedding(4, 16), nn.Dropout(0.1)
        self.gru, self.head = nn.GRU(16, 32, batch_first=True), nn.Linear(32, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.gru(self.dropout(self.embedding(tokens)))[0][:, -1])

    def training_step(self, batch: dict[str, Tensor], batch_idx: int) -> Tensor:
        loss = nn.functional.cross_entropy(self(batch["tokens"]), batch["label"])
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return SignSVRG(self.parameters(), lr=1e-2, period=10)  # the only line of the module that knows of SignSVRG


def sequences(count: int) -> tuple[Tensor, Tensor]:
    tokens = torch.randint(4, (count, 4))
    return tokens, (tokens[:, 1:] == tokens[:, :1]).any(dim=1).long()


def main() -> float:
    torch.manual_seed(0)
    samples = [{"tokens": tokens, "label": label} for tokens, label in zip(*sequences(2000), strict=True)]
    model = Recall()
    trainer = Trainer(callbacks=[SVRGCallback()], max_epochs=8, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(samples, batch_size=64, shuffle=True))

    tokens, labels = sequences(500)
    accuracy = (model.eval()(tokens).argmax(dim=1) == labels).float().mean().item()
    print(f"Accuracy on new sequences {accuracy:.1%}")
    return accuracy


if __name__ == "__main__":
    main()
