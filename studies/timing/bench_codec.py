"""Times the codec beside a fused AdamW step, on the GPU if there is one, and tabulates its traffic.

The contenders take turns and each figure is a median, so that a busy machine slows all of them alike.
"""

import itertools
import statistics
import time

import torch
from torch import Tensor

from signsvrg.bench.models import resnet18, resnet20
from signsvrg.codecs.tiles import BucketPlan, Tiling
from signsvrg.kernels.codec import COMMIT, Feedback, message_bytes
from signsvrg.kernels.selection import select_codec

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
RANKS = (2, 3, 4, 8, 16, 64, 256, 512, 1024)
ROUNDS = 40


def gpt2_shapes() -> list[tuple[int, ...]]:
    """The 124M model, whose output layer is its embedding."""
    block: list[tuple[int, ...]] = [(768,)] * 4
    for inputs, outputs in ((768, 2304), (768, 768), (768, 3072), (3072, 768)):
        block += [(inputs, outputs), (outputs,)]
    return [(50257, 768), (1024, 768), *block * 12, (768,), (768,)]


def busiest_ranks_bits(shapes: list, ranks: int) -> float:
    """For a coordinate and a step, both ways together."""
    tiling = Tiling([torch.empty(shape, device="meta") for shape in shapes], ranks if ranks > 2 else 1)
    parts = [0] * len(tiling.shares[0])
    for tile in (tile for tiles in tiling.tiles for tile in tiles):
        parts[tile.owner] += message_bytes(tile.rows, tile.columns)
    return 8 * (sum(parts) + (ranks - 2) * max(parts)) / sum(tiling.elements)


def race(parameters: list[Tensor], bits: int) -> dict[str, float]:
    for parameter in parameters:
        parameter.grad = torch.randn_like(parameter)
    optimizer, codec = torch.optim.AdamW(parameters, fused=True), select_codec("auto", DEVICE, bits)
    plan = BucketPlan(Tiling(parameters, 1, bits=bits), range(len(parameters)), 0, DEVICE)
    fresh = torch.cat([parameter.grad.flatten() for parameter in parameters])
    values, residuals, unit = fresh.clone(), torch.zeros_like(fresh), fresh.new_ones(())
    messages = fresh.new_zeros((2, plan.sizes[0]), dtype=torch.uint8)
    codec.encode(plan.tiles, torch.randn_like(fresh), residuals, unit, 1.4, messages[1])
    feedback = Feedback(residuals, messages[0], fresh.new_full((len(plan.tiles.rows),), COMMIT, dtype=torch.int32))
    turns = {
        "refill": lambda: values.copy_(fresh),  # before AdamW, which pushes it out of the cache again
        "AdamW": optimizer.step,
        "compress": lambda: codec.encode(plan.tiles, values, residuals, unit, 1.4, messages[0]),
        "decode": lambda: codec.decode(plan.tiles, messages, unit, values, feedback),
    }
    wait = torch.cuda.synchronize if DEVICE.type == "cuda" else lambda: None
    times: dict[str, list[float]] = {name: [] for name in turns}
    for _ in range(ROUNDS):
        for name, turn in turns.items():
            start = time.perf_counter()
            turn()
            wait()
            times[name].append(1e3 * (time.perf_counter() - start))
    return {name: statistics.median(each) for name, each in times.items()}


def main() -> None:
    print(f"{DEVICE}, {torch.get_num_threads()} threads\n")
    print("| tensors | bits | AdamW, ms | compress | decode two ranks | both / AdamW |\n|---|--:|--:|--:|--:|--:|")
    for network, bits in itertools.product((resnet18, resnet20), (1, 2)):
        ms = race(list(network((3, 32, 32), 10).to(DEVICE).parameters()), bits)
        cells = (ms["AdamW"], ms["compress"], ms["decode"], (ms["compress"] + ms["decode"]) / ms["AdamW"])
        print(f"| {network.__name__} | {bits} | " + " | ".join(f"{cell:.2f}" for cell in cells) + " |")
    print("\n| ranks | " + " | ".join(map(str, RANKS)) + " |\n|---|" + "--:|" * len(RANKS))
    resnet_shapes = [parameter.shape for parameter in resnet18((3, 32, 32), 10).parameters()]
    for name, shapes in (("ResNet-18", resnet_shapes), ("GPT-2", gpt2_shapes())):
        print(f"| {name} | " + " | ".join(f"{busiest_ranks_bits(shapes, ranks):.2f}" for ranks in RANKS) + " |")


if __name__ == "__main__":
    main()
