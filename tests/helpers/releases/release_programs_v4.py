"""Programs that use EigenSign, the recursive estimator and `svrg_auto`, and what a release stores when it runs them."""

import json
import os
import signal
import sys
import tempfile
from contextlib import chdir
from copy import deepcopy
from pathlib import Path

import release_programs as first
import release_programs_v2 as second
import release_programs_v3 as third
import torch
from helpers.processes import Job
from lightning.pytorch import Trainer

import signsvrg

LOOPS = {
    "eigensign": (lambda model: signsvrg.EigenSign(model, 0.01, refresh_every=4, seed=1), None),
    "eigensign-noise": (lambda model: signsvrg.EigenSign(model, 0.01, noise=0.5, refresh_every=4, seed=1), None),
    "eigensign-snapshots": (lambda model: signsvrg.EigenSign(model, 0.01, refresh_every=4, seed=1), "snapshot"),
    "recursive": (lambda model: signsvrg.SignSGD(model.parameters(), 0.01, seed=1), "recursive"),
    "svrg": (lambda model: torch.optim.SGD(model.parameters(), 0.1, momentum=0.5), "snapshot"),
}
RUN = (*first.SMALL, "trainer.max_epochs=3", first.STOP_AT)
RUNS = {name: (*RUN, f"optimizer={name}") for name in ("muon", "mars", "eigensign", "svrg")}


def plain_loop(name, steps, stored=None):
    model, (make_optimizer, estimator) = third.Layers(), LOOPS[name]
    optimizer, batches = make_optimizer(model), list(model.train_dataloader())
    parts = {"model": model, "optimizer": optimizer}
    if estimator:
        parts["reducer"] = signsvrg.VarianceReducer(
            model, optimizer, model, batches, estimator=estimator, progress_bar=False
        )
    for key, state in deepcopy(stored or {}).items():
        parts[key].load_state_dict(state)
    for step in steps:
        if estimator:
            parts["reducer"].backward(batches[step % 7])
        else:
            optimizer.zero_grad()
            model(batches[step % 7]).backward()
        optimizer.step()
    return {key: part.state_dict() for key, part in parts.items()}


def fit_auto(resume=None, save=None):
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        num_nodes=2,
        max_epochs=3,
        use_distributed_sampler=False,
        strategy="svrg_auto",
        callbacks=[second.SaveAfterAnEpoch(save), ending := third.KeepEnding()],
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    trainer.fit(third.Layers(), ckpt_path=resume, weights_only=True)
    return ending.weights, trainer.strategy.link_bits_sent, trainer.strategy.sync_every


def _train(*overrides):
    from signsvrg.bench.cli import main

    sys.argv = ["signsvrg-train", *overrides]
    main()


def _store(out):
    out.mkdir(parents=True)
    os.chdir(out)
    endings = {"runs": {}}
    for name in LOOPS:
        torch.save(plain_loop(name, range(16)), f"{name}.pt")
        endings[name] = plain_loop(name, range(30))["model"]
    layer = torch.nn.Linear(2, 2)
    whole = [make(layer.parameters()) for make in first.OPTIMIZERS.values()]
    torch.save([*whole, signsvrg.EigenSign(torch.nn.Linear(2, 2).parameters(), 0.1)], "pickled.pt")
    endings["auto"] = third.on_two_hosts(fit_auto, None, "auto.ckpt").results()
    for name, overrides in RUNS.items():
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            Job(1, _train, *overrides).results()
            (folder,) = Path("runs").iterdir()
            result = json.loads((folder / "result.json").read_text())
            endings["runs"][name] = folder.name, torch.load(folder / "checkpoints/last.ckpt")["state_dict"], result
        os.environ["STOP_AT_STEP"] = "14"
        assert Job(1, _train, *overrides).exit_codes() == [128 + signal.SIGTERM]
        del os.environ["STOP_AT_STEP"]
    for lock in out.glob("runs/*/.lock"):
        lock.unlink()
    torch.save(endings, "endings.pt")


if __name__ == "__main__":
    _store(Path(sys.argv[1]).resolve())
