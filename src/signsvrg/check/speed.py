"""Times our steps beside their peers: fused AdamW, a memory copy, Muon and L-BFGS. The data is made up."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer

from signsvrg.check.trials import Trial, seconds
from signsvrg.optim.eigenbasis import decompose, decompose_roughly, eigh_takes_turns
from signsvrg.optim.eigensign import EigenSign
from signsvrg.optim.hidden import find_hidden
from signsvrg.optim.sign_svrg import SignSVRG
from signsvrg.svrg.minimize import minimize
from signsvrg.svrg.reducer import VarianceReducer

_RENEW_EVERY = 10  # steps, as by default
_NEAR = 1e-4  # above the solver's loss, where L-BFGS counts as having caught up


def sign_step(shapes: Sequence[Sequence[int]], device: torch.device) -> str:
    model = nn.ParameterList(torch.randn(shape, device=device) for shape in shapes)
    ours, adamw = SignSVRG(model.parameters(), 1e-4, seed=0), torch.optim.AdamW(model.parameters(), fused=True)
    source, batch = torch.zeros(sum(map(math.prod, shapes)), device=device), torch.zeros(1)
    reducer = VarianceReducer(model, ours, lambda _: sum(p.square().sum() for p in model), [batch], progress_bar=False)  # type: ignore[arg-type,return-value]
    times: tuple[list[float], list[float]] = ([], [])
    for _ in range(12):
        for optimizer, own in zip((ours, adamw), times, strict=True):
            reducer.backward(batch)
            own.append(seconds(optimizer.step, device))
    sign, fused = (1e3 * sorted(own)[len(own) // 2] for own in times)
    copy = 1e3 * seconds(partial(torch.empty_like(source).copy_, source), device, 7)
    return f"SignSVRG {sign:.2f} ms, fused AdamW {fused:.2f} ms: {sign / fused:.2f}x. A memory copy takes {copy:.2f} ms"


def _resnet18_shapes(width: int) -> list[tuple[int, ...]]:
    kernels = [(width, 3, 7, 7), *[(width, width, 3, 3)] * 4]
    for wide in 2 * width, 4 * width, 8 * width:
        kernels += [(wide, wide // 2, 3, 3), (wide, wide // 2, 1, 1), *[(wide, wide, 3, 3)] * 3]
    return [*kernels, *[kernel[:1] for kernel in kernels] * 2, (1000, 8 * width), (1000,)]


def _transformer(vocabulary: int, width: int, layers: int, device: torch.device) -> nn.Module:
    with device:
        block = partial(nn.TransformerEncoderLayer, width, -(-width // 64), 4 * width, 0.0, batch_first=True)
        model = nn.Sequential(nn.Embedding(vocabulary, width), *(block() for _ in range(layers)))
        head = nn.Linear(width, vocabulary, bias=False)
    head.weight = model[0].weight  # type: ignore[assignment]
    nn.init.normal_(head.weight, std=0.02)
    return model.append(head)


def _eigensign_step(model: nn.Module, tokens: Tensor) -> str:
    def take_steps(*optimizers: Optimizer) -> None:
        for _ in range(_RENEW_EVERY):
            model.zero_grad()
            with torch.autocast("cuda", torch.bfloat16, enabled=tokens.is_cuda):
                loss = functional.cross_entropy(model(tokens).flatten(0, 1), tokens.roll(1).flatten())
            loss.backward()
            for optimizer in optimizers:
                optimizer.step()

    def measure(*optimizers: Optimizer) -> tuple[float, float]:
        """The milliseconds of a step once the first ones are over, and the state's MiB."""
        for _ in range(2):
            spent = seconds(partial(take_steps, *optimizers), tokens.device)
        states = (value for each in optimizers for state in each.state.values() for value in state.values())
        return 1e3 * spent / _RENEW_EVERY, sum(value.nbytes for value in states) / 2**20

    hidden = find_hidden(model, True)
    rest = [parameter for parameter in model.parameters() if parameter not in hidden]
    muon_ms, muon_mib = measure(torch.optim.Muon(list(hidden), 1e-3), torch.optim.AdamW(rest, fused=True))
    ms, mib = measure(optimizer := EigenSign(model, 1e-3))
    before = optimizer.renewal_seconds
    take_steps(optimizer)
    return (
        f"EigenSign {ms:.1f} ms, Muon {muon_ms:.1f} ms: {ms / muon_ms:.2f}x. That includes a renewal of "
        f"{1e3 * (optimizer.renewal_seconds - before):.0f} ms in every {_RENEW_EVERY} steps. "
        f"Their states take {mib:,.1f} and {muon_mib:,.1f} MiB"
    )


def _renewals(device: torch.device, count: int, side: int) -> str:
    gradients = torch.randn(count, side, 2 * side, device=device)
    ways = (partial(way, gradients @ gradients.mT) for way in (decompose, decompose_roughly))
    exact, rough = (1e3 * seconds(way, device, 3) for way in ways)
    taken = "the QR steps" if eigh_takes_turns(device) else "eigh"
    return f"eigh {exact:.1f} ms, QR steps {rough:.1f} ms: {rough / exact:.2f}x. EigenSign takes {taken} here"


def step_trials(device: torch.device, small: bool) -> Iterator[Trial]:
    sizes, batch = ((99, 32, 2), (2, 16)) if small else ((50_257, 768, 12), (8, 512))
    scale = "a small copy of " * small
    yield f"the step on {scale}ResNet-18", partial(sign_step, _resnet18_shapes(4 if small else 64), device)
    shapes = [parameter.shape for parameter in _transformer(*sizes, torch.device("meta")).parameters()]
    yield f"the step on {scale}GPT-2", partial(sign_step, shapes, device)
    yield (
        f"a training step of {scale}GPT-2",
        lambda: _eigensign_step(_transformer(*sizes, device), torch.randint(sizes[0], batch).to(device)),
    )
    for count, side in [(8, 48)] if small else [(432, 256), (48, 768)]:  # GPT-2's
        yield f"renewing {count} blocks of {side}", partial(_renewals, device, count, side)


def _probe(device: torch.device, samples: int, features: int, classes: int, batch_size: int) -> str:
    """The features are correlated and not centred, as a network's are."""
    torch.manual_seed(0)
    centres, mixing = torch.randn(classes, features, device=device), torch.randn(features, features, device=device)
    mixing *= torch.arange(1, features + 1, device=device)[:, None] ** -0.5 / features**0.5
    labels = torch.randint(classes, (samples,)).to(device).split(batch_size)
    rows = ((3 * features**-0.5 * centres[y] + torch.randn(len(y), features, device=device)) @ mixing for y in labels)
    batches, model = [(x + 0.1, y) for x, y in zip(rows, labels, strict=True)], nn.Linear(features, classes).to(device)

    def loss_fn(batch: Any) -> Tensor:
        return functional.cross_entropy(model(batch[0]), batch[1]) + model.weight.square().sum() / (2 * samples)

    def from_zero() -> float:
        for parameter in model.parameters():
            nn.init.zeros_(parameter)
        return time.perf_counter()

    minimize(model, loss_fn, batches[:2], max_passes=6, progress_bar=False)  # which compiles the kernels
    start = from_zero()
    result = minimize(model, loss_fn, batches, max_passes=40, progress_bar=False)
    ours, losses, start = time.perf_counter() - start, [math.inf], from_zero()

    def whole_loss() -> Tensor:
        if losses[-1] <= result.loss + _NEAR or time.perf_counter() - start > 60:
            raise StopIteration
        model.zero_grad()
        shares = []
        for batch in batches:
            (share := loss_fn(batch) * len(batch[1]) / samples).backward()
            shares.append(share.detach())
        losses.append(math.fsum(torch.stack(shares).tolist()))
        return torch.tensor(losses[-1], dtype=torch.float64)

    settings: dict[str, Any] = {"history_size": 50, "line_search_fn": "strong_wolfe", "tolerance_change": 0}
    with suppress(StopIteration):
        torch.optim.LBFGS(model.parameters(), max_iter=1000, **settings).step(whole_loss)
    theirs = time.perf_counter() - start
    return (
        f"the solver {ours:.1f} s for {result.passes:.0f} passes, to a loss of {result.loss:.6f}; "
        f"L-BFGS {theirs:.1f} s for {len(losses) - 1} passes, to {min(losses):.6f}: {ours / theirs:.2f}x"
    )


def probe_trials(device: torch.device, small: bool) -> Iterator[Trial]:
    samples, features, classes, batch_size = (1024, 16, 4, 64) if small else (1_281_167, 768, 1000, 4096)
    title = f"a linear probe of {samples:,} samples, {features} features and {classes:,} classes"
    yield title, partial(_probe, device, samples, features, classes, batch_size)
