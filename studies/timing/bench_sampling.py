"""The time and extra memory of a sampled snapshot, as the data grows."""

import statistics
import time
import tracemalloc

import torch
from torch.utils.data import DataLoader, TensorDataset

from signsvrg import VarianceReducer

SIZES, ROUNDS = (10**5, 10**6, 10**7), 15


def snapshot_taker(samples: int) -> VarianceReducer:
    model, loader = torch.nn.Linear(3, 1), DataLoader(TensorDataset(torch.randn(samples, 3)), 32, shuffle=True)
    optimizer = torch.optim.SGD(model.parameters())
    return VarianceReducer(
        model, optimizer, lambda batch: model(batch[0]).mean(), loader, every_n_steps=1, reference_batches=32
    )


def main() -> None:
    reducers, batch = {samples: snapshot_taker(samples) for samples in SIZES}, [torch.randn(32, 3)]
    times: dict[int, list[float]] = {samples: [] for samples in SIZES}
    for _ in range(ROUNDS):  # in turns, so that a busy machine slows all alike
        for samples, reducer in reducers.items():
            start = time.perf_counter()
            reducer.backward(batch)
            times[samples].append(time.perf_counter() - start)
    print("| samples | ms | peak of Python's and NumPy's memory, KiB |\n|--:|--:|--:|")
    for samples, reducer in reducers.items():
        tracemalloc.start()
        reducer.backward(batch)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {samples:,} | {1e3 * statistics.median(times[samples]):.1f} | {peak >> 10} |")


if __name__ == "__main__":
    main()
