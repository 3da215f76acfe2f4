"""Progress for a log file."""

from lightning.pytorch import Callback, LightningModule, Trainer
from typing_extensions import override

from signsvrg.bench.training.recorder import Recorder

_SHOWN = {"batch_loss": ".4g", "train_loss": ".4g", "val_loss": ".4g", "val_accuracy": ".2%", "seconds": ".1f"}


class EpochLines(Callback):
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        row = self._recorder.last_row
        figures = [f"{name.replace('_', ' ')} {row[name]:{style}}" for name, style in _SHOWN.items() if name in row]
        if row.get("link_bits_sent"):
            figures += [f"link {row['link_bits_sent'] / 1e6:,.1f} Mbit", f"waiting for it {row['link_wait_share']:.0%}"]
        if trainer.local_rank == 0:
            print(f"Epoch {trainer.current_epoch + 1}, step {trainer.global_step:,}: {', '.join(figures)}", flush=True)
