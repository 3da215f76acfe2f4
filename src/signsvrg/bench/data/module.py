"""The benchmarks' LightningDataModule."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader, SubsetRandomSampler
from typing_extensions import override

from signsvrg.bench.data.batches import EpochBatches
from signsvrg.bench.data.catalog import Corpus
from signsvrg.bench.data.images import Batch, Images
from signsvrg.bench.data.partition import partition
from signsvrg.bench.errors import UsageError
from signsvrg.reduction.isolation import in_extra_pass
from signsvrg.reduction.randomness import reseed_torch


class ImageData(LightningDataModule):
    """Batches travel as bytes, and are augmented and normalized on the device."""

    def __init__(self, corpus: Corpus, config: DictConfig, seed: int, rank: int, ranks: int) -> None:
        super().__init__()
        if min(config.batch_size, len(corpus.train)) < ranks:
            raise UsageError(f"A batch is too small to share among {ranks} ranks. Raise data.batch_size, or use fewer.")
        self.corpus = corpus
        self._augment, self._workers = config.augment, config.workers
        self._rank, self._ranks = rank, ranks
        self._rank_batch_size = -(-config.batch_size // ranks)
        self.batches = EpochBatches(len(corpus.train), config.batch_size, rank, ranks, seed)
        shards = partition(corpus.train.labels, ranks, config.partition, config.dirichlet_alpha, seed)
        self._shard = corpus.train.subset(shards[rank])
        self._scale = self._shift = torch.empty(0, device="meta")

    @override
    def train_dataloader(self) -> DataLoader:
        return DataLoader(self._shard, batch_sampler=self.batches, **self._options(self._shard))

    @override
    def state_dict(self) -> dict[str, int]:
        # Here and not on the loader, whose state Lightning ignores when it resumes at an epoch's end.
        return {"epoch": self.batches.epoch, "done": self.batches.done}

    @override
    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.batches.epoch, self.batches.done = state_dict["epoch"], state_dict["done"]

    def full_pass_dataloader(self) -> DataLoader:
        # A full pass drops nothing. With drop_last, it joins a lone last sample to the batch before.
        sampler = SubsetRandomSampler(range(len(self._shard)))
        size = min(self._rank_batch_size, len(self._shard))
        return DataLoader(self._shard, size, sampler=sampler, drop_last=True, **self._options(self._shard))

    @override
    def val_dataloader(self) -> DataLoader:
        return self.share_of(self.corpus.val)

    def share_of(self, images: Images) -> DataLoader:
        """This rank's part of `images`, for evaluation. Together the ranks see every sample once."""
        own = torch.arange(len(images))[self._rank :: self._ranks]
        batches = list(own.split(self._rank_batch_size)) if len(own) else []
        return DataLoader(images, batch_sampler=batches, **self._options(images))

    def _options(self, images: Images) -> dict[str, Any]:
        # Without a generator of its own, starting a loader draws from the global one.
        workers = self._workers if images.streamed else 0
        return {"collate_fn": tuple, "num_workers": workers, "generator": torch.Generator()}

    @override
    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        assert self.trainer is not None
        pixels, labels = batch
        if self.trainer.training:
            if not in_extra_pass():  # a resumed run then draws what an undisturbed one does
                reseed_torch(self.batches.seed_of_next_batch(), [] if pixels.is_cpu else [pixels.device])
            if self._augment:
                pixels = crop_and_flip(pixels)
        return self.normalize(pixels, self.trainer.lightning_module.dtype), labels

    def normalize(self, pixels: Tensor, dtype: Any) -> Tensor:
        if self._scale.dtype != dtype or self._scale.device != pixels.device:
            exact = (1 / self.corpus.std, -self.corpus.mean / self.corpus.std)
            self._scale, self._shift = (values[:, None, None].to(pixels.device, dtype) for values in exact)
        return pixels.to(dtype).mul_(self._scale).add_(self._shift)


def crop_and_flip(pixels: Tensor) -> Tensor:
    """Pads by an eighth of the side with black, crops at random, and mirrors half of the images."""
    count, _, height, width = pixels.shape
    margin = max(min(height, width) // 8, 1)
    padded = torch.nn.functional.pad(pixels, [margin] * 4)
    top, left = torch.randint(2 * margin + 1, (2, count))
    crops = padded.unfold(2, height, 1).unfold(3, width, 1)[torch.arange(count), :, top, left]
    mirrored = torch.randint(2, (count,)).nonzero()[:, 0].to(pixels.device)
    return crops.index_copy_(0, mirrored, crops.index_select(0, mirrored).flip(3))
