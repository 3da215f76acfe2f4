"""Benchmark runs that a signal stops at a chosen step."""

import os

import torch

from helpers.runs import train
from signsvrg import in_extra_pass
from signsvrg.bench.learner import Learner


def train_until(moment, count, number, folder, *overrides):
    """Sends itself a signal at the count-th time that it comes to the moment."""

    def arrive(now):
        nonlocal count
        count -= now == moment
        if now == moment and count == 0:
            os.kill(os.getpid(), number)

    training_step, save, previous = Learner.training_step, torch.save, [False]

    def step(self, batch, batch_idx):
        extra = in_extra_pass()
        if self.global_rank == self.trainer.world_size - 1:
            arrive("full pass" if extra and previous[0] else "snapshot pass" if extra else "step")
        previous[0] = extra
        return training_step(self, batch, batch_idx)

    def half_save(checkpoint, file, **options):
        if isinstance(checkpoint, dict) and "state_dict" in checkpoint:
            file.write(b"half a checkpoint")
            file.flush()
            arrive("checkpoint")
            file.seek(0)
        save(checkpoint, file, **options)

    Learner.training_step, torch.save = step, half_save
    return train(folder, *overrides)
