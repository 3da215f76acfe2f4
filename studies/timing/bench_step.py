"""Times `optimizer.step()` beside its peers, on the GPU if there is one.

The contenders take turns and each figure is a median, so that a busy machine slows all of them alike.
"""

import argparse
import platform
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from lion_pytorch import Lion
from torch import Tensor, nn

from signsvrg import AdaptiveSignSVRG, EFSignSGD, SignSGD, SignSVRG, VarianceReducer
from signsvrg.bench.models import resnet18, resnet20
from signsvrg.kernels.noise import NoiseKey, uniform_noise

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
LR, LIPSCHITZ = 1e-3, 1e-6
ADAMW = "AdamW(fused=True)"
Contender = tuple[Callable[[], object], Callable[[], object]]  # what comes before each step, untimed, and the step


def parameters(shapes: list[torch.Size]) -> nn.ParameterList:
    tensors = nn.ParameterList(torch.randn(shape, device=DEVICE) for shape in shapes)
    for tensor in tensors:
        tensor.grad = torch.randn_like(tensor)
    return tensors


def plain(optimizer: torch.optim.Optimizer) -> Contender:
    return lambda: None, optimizer.step


def sign_svrg(shapes: list[torch.Size], backend: str, adaptive: bool = False) -> Contender:
    model = parameters(shapes)
    kind = AdaptiveSignSVRG if adaptive else partial(SignSVRG, lipschitz=LIPSCHITZ, period=1e6)
    optimizer = kind(model.parameters(), LR, backend=backend)
    batch = torch.zeros(1)
    reducer = VarianceReducer(
        model, optimizer, lambda _: sum(p.square().sum() for p in model), [batch], progress_bar=False
    )
    reducer.backward(batch)
    snapshot = optimizer._snapshot
    # Stands in for the next backward, which would leave these tensors in the cache and the peers' not.
    return lambda: optimizer.use_snapshot(snapshot), optimizer.step


def variant_2(
    x: Tensor, v: Tensor, mu: Tensor, snapshot: Tensor, floor: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    bound = floor + mu.abs()
    x.sub_(LR * torch.sign(v + bound * noise))
    return (x - snapshot).abs().sum(), (v.abs() > bound).sum()


def written_out(shapes: list[torch.Size], compiled: bool) -> Contender:
    """The update as one would write it: eager with torch.rand, or with the reference's noise and compiled."""
    rows = [list(torch.randn(4, shape.numel(), device=DEVICE).unbind()) for shape in shapes]
    rows = [[tensor.clone() for tensor in row] for row in rows]
    floor, key = torch.tensor(0.1, device=DEVICE), NoiseKey(*torch.tensor([1, 2], device=DEVICE))

    def eager(x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        return variant_2(x, *rest, floor, 2 * torch.rand_like(x) - 1)

    def reference(x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        return variant_2(x, *rest, floor, uniform_noise(key, 0, len(x), DEVICE))

    update = torch.compile(reference, dynamic=True) if compiled else eager
    return lambda: None, lambda: [sum(column).item() for column in zip(*(update(*row) for row in rows), strict=True)]


def contenders(shapes: list[torch.Size], everyone: bool) -> dict[str, Contender]:
    found = {
        ADAMW: plain(torch.optim.AdamW(parameters(shapes).parameters(), fused=True)),
        "SignSVRG, Variant 2": sign_svrg(shapes, "auto"),
    }
    if everyone:
        source, target = torch.randn(2, sum(shape.numel() for shape in shapes), device=DEVICE)
        found |= {
            "AdaptiveSignSVRG": sign_svrg(shapes, "auto", adaptive=True),
            "EFSignSGD": plain(EFSignSGD(parameters(shapes).parameters(), LR)),
            "SignSGD": plain(SignSGD(parameters(shapes).parameters(), LR)),
            "Signum": plain(SignSGD(parameters(shapes).parameters(), LR, momentum=0.9)),
            "Variant 2, reference backend": sign_svrg(shapes, "reference"),
            "Variant 2, reference under torch.compile": written_out(shapes, compiled=True),
            "Variant 2, eager with torch.rand": written_out(shapes, compiled=False),
            "Lion (lion-pytorch)": plain(Lion(parameters(shapes).parameters())),
            "Memory copy": (lambda: None, lambda: target.copy_(source)),
        }
    return found


def report(title: str, shapes: list[torch.Size], everyone: bool, rounds: int) -> None:
    entries = contenders(shapes, everyone)
    times: dict[str, list[float]] = {name: [] for name in entries}
    wait = torch.cuda.synchronize if DEVICE.type == "cuda" else lambda: None
    for _ in range(rounds + 3):
        for name, (prepare, step) in entries.items():
            prepare()
            wait()
            start = time.perf_counter()
            step()
            wait()
            times[name].append(time.perf_counter() - start)
    count = sum(shape.numel() for shape in shapes)
    print(f"\n{title}: {count:,} parameters in {len(shapes)} tensors\n")
    print("| step | ms | ns a parameter | × AdamW |\n|---|--:|--:|--:|")
    for name, seconds in times.items():
        median = statistics.median(seconds[3:])
        ratio = median / statistics.median(times[ADAMW][3:])
        print(f"| {name} | {median * 1e3:.2f} | {median / count * 1e9:.2f} | {ratio:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--quick", action="store_true", help="only SignSVRG and AdamW")
    parser.add_argument("--copies", type=int, nargs="*", default=[3, 10], help="of ResNet-18, for larger models")
    options = parser.parse_args()
    name = torch.cuda.get_device_name() if DEVICE.type == "cuda" else platform.machine()
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}")
    large, small = ([p.shape for p in network((3, 32, 32), 10).parameters()] for network in (resnet18, resnet20))
    report("ResNet-18", large, not options.quick, options.rounds)
    report("ResNet-20", small, not options.quick, 5 * options.rounds)
    for copies in options.copies:
        report(f"{copies} × ResNet-18", large * copies, False, options.rounds)


if __name__ == "__main__":
    main()
