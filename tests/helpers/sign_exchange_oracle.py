"""One problem on unlike shards, twice: under Lightning on real ranks, and simulated in NumPy in one process."""

import math

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import DataLoader

from helpers.oracle import QUIET
from signsvrg import AdaptiveSignSVRG, EFSignSGD, SignSGD, SignSGDPlus, SignSVRG, SVRGCallback, SVRGStrategy
from signsvrg.kernels.noise import coins, noise_key, stratified_key, uniform_noise

# `shared` is used by all ranks, `rare` only by the last, and `idle` by none. On the wire each starts a byte.
SIZES = {"shared": 301, "rare": 6, "idle": 5}
SPANS = {"shared": slice(0, 301), "rare": slice(304, 310), "idle": slice(312, 317)}
WIDTH, BATCHES, WINDOW, EPOCHS, SEED, LR, DECAY, PERIOD, L = 317, 6, 2, 5, 3, 0.004, 0.1, 2.87, 0.002
MOVING = np.r_[SPANS["shared"], SPANS["rare"]]
START = np.random.default_rng(99).normal(size=WIDTH) / 9
OPTIMIZERS = {
    "signsvrg": (SignSVRG, {"lipschitz": L, "period": PERIOD}),
    "automatic": (SignSVRG, {"period": PERIOD}),
    "adaptive": (AdaptiveSignSVRG, {}),
    "signsgd": (SignSGD, {}),
    "signum": (SignSGD, {"momentum": 0.9}),
    "plus": (SignSGDPlus, {"bound": 0.5}),
    "ef": (EFSignSGD, {}),
}


def shard(rank, ranks):
    """Every rank has six batches, but of its own size, and the last one is short."""
    random, size = np.random.default_rng(rank), 2 + rank
    features = np.zeros((BATCHES * size - 1, WIDTH))
    for name in ("shared", "rare") if rank == ranks - 1 else ("shared",):
        features[:, SPANS[name]] = random.normal(size=(len(features), SIZES[name]))
    return features, random.normal(size=len(features)) + rank, size


class Worker(LightningModule):
    def __init__(self, optimizer):
        super().__init__()
        self.optimizer = optimizer
        self.x = torch.nn.ParameterDict([(name, torch.tensor(START[span])) for name, span in SPANS.items()])

    def training_step(self, batch, batch_idx):
        features, targets = batch
        names = ("shared", "rare") if self.global_rank == self.trainer.world_size - 1 else ("shared",)
        return (sum(features[:, SPANS[name]] @ self.x[name] for name in names) - targets).cosh().log().mean()

    def train_dataloader(self):
        features, targets, size = shard(self.global_rank, self.trainer.world_size)
        return DataLoader(list(zip(features, targets, strict=True)), size)

    def configure_optimizers(self):
        kind, options = OPTIMIZERS[self.optimizer]
        return kind(self.parameters(), LR, weight_decay=DECAY, seed=SEED, **options)


def train(optimizer, exchange, ranks, epochs=EPOCHS, resume=None):
    strategy = SVRGStrategy(exchange, **({"find_unused_parameters": True} if exchange == "allreduce" else {}))
    callbacks = [SVRGCallback()] if OPTIMIZERS[optimizer][0] is SignSVRG else []
    callbacks += [SVRGCallback(4, 0.5 if exchange == "allreduce" else None)] if optimizer == "adaptive" else []
    options = {"max_epochs": epochs, "accumulate_grad_batches": WINDOW, "use_distributed_sampler": False}
    trainer = Trainer(**QUIET, **options, strategy=strategy, devices=ranks, callbacks=callbacks)
    trainer.fit(Worker(optimizer), ckpt_path=resume)
    return trainer


def weights(trainer):
    return np.concatenate([parameter.detach().numpy() for parameter in trainer.lightning_module.x.values()])


def simulate(optimizer, exchange, ranks):
    """Returns the weights, and the steps at which snapshots were taken."""
    shards = [shard(rank, ranks) for rank in range(ranks)]

    def gradient(x, features, targets):
        return features.T @ np.tanh(features @ x - targets) / len(targets)

    def window_gradient(x, rank, step):
        features, targets, size = shards[rank]
        first = step * WINDOW % BATCHES
        parts = [slice(i * size, (i + 1) * size) for i in range(first, first + WINDOW)]
        return np.mean([gradient(x, features[part], targets[part]) for part in parts], axis=0)

    def noise(step, rank):
        key = (stratified_key if optimizer == "adaptive" else noise_key)(SEED, step, rank)
        return uniform_noise(key, 0, WIDTH).double().numpy()

    def rounded(values):
        return torch.tensor(values).bfloat16().double().numpy()

    def one_bit(values, coins):
        return np.where(values == 0, np.sign(coins), np.sign(values))

    def compress(values, coins, start=0, stop=WIDTH):
        result = np.zeros(WIDTH)
        for span in SPANS.values():
            part = slice(max(span.start, start), min(span.stop, stop))
            if part.start < part.stop:
                result[part] = np.float32(np.abs(values[part]).mean()) * one_bit(values[part], coins[part])
        return result

    x, snapshot, snapshots = START.copy(), None, []
    memory, peak, residual = np.zeros((ranks, WIDTH)), np.zeros((ranks, WIDTH)), np.zeros(WIDTH)
    for step in range(EPOCHS * BATCHES // WINDOW):
        v, bound = np.array([window_gradient(x, rank, step) for rank in range(ranks)]), 0
        if optimizer == "signsvrg":
            if snapshot is None:
                snapshot, snapshots = x, [*snapshots, step]
                mu = gradient(x, *(np.concatenate([each[i] for each in shards]) for i in range(2)))
            v = v - [window_gradient(snapshot, rank, step) for rank in range(ranks)] + mu
            bound = L * np.abs(x - snapshot).sum() + np.abs(mu)
        elif optimizer == "adaptive":
            if step % 4 == 0:
                samples = sum(len(targets) for _, targets, _ in shards)
                shares = [gradient(x, features, targets) * len(targets) / samples for features, targets, _ in shards]
                stale, mu = x, sum(shares) if exchange == "allreduce" else rounded(sum(map(rounded, shares)))
            alpha = 0.5 if exchange == "allreduce" else 1
            v = v - alpha * ([window_gradient(stale, rank, step) for rank in range(ranks)] - mu)
            v = memory = 0.9 * memory + 0.1 * (v.mean(axis=0) if exchange == "allreduce" else v)
            bound, peak = np.abs(alpha * mu) + peak, np.maximum(0.98 * peak, np.abs(v - alpha * mu))
        elif optimizer == "signum":
            v = memory = 0.9 * memory + 0.1 * v
        elif optimizer == "plus":
            bound = 0.5

        bound = np.broadcast_to(bound, v.shape)
        if optimizer == "ef":
            sent = np.array([compress(memory[rank] + LR * v[rank], noise(step, rank)) for rank in range(ranks)])
            memory, change = memory + LR * v - sent, sent.mean(axis=0)
            if ranks > 4:
                width = 64 * math.ceil(WIDTH / 64 / ranks)
                mean = residual + change
                change = sum(compress(mean, np.ones(WIDTH), r * width, (r + 1) * width) for r in range(ranks))
                residual = mean - change
        elif exchange == "allreduce":
            change = LR * np.sign(v.mean(axis=0) + bound[0] * noise(step, 0))
        else:
            total = sum(one_bit(v[rank] + bound[rank] * noise(step, rank), noise(step, rank)) for rank in range(ranks))
            ties = np.unpackbits(coins(noise_key(SEED, step, -1), 0, 40).numpy(), count=WIDTH, bitorder="little") - 0.5
            change = LR * (total / ranks if exchange == "mean" else one_bit(total, ties))

        candidate = x.copy()
        candidate[MOVING] = ((1 - LR * DECAY) * x - change)[MOVING]
        if snapshot is not None and np.abs(candidate - snapshot).sum() > PERIOD * LR * sum(SIZES.values()):
            snapshot = None
        else:
            x = candidate
    return np.concatenate([x[span] for span in SPANS.values()]), snapshots
