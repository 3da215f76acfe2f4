"""SignSVRG in a plain PyTorch loop, on scikit-learn's digits."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from signsvrg import SignSVRG, VarianceReducer


def main() -> float:
    torch.manual_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    loader = DataLoader(TensorDataset(pixels[:1500], labels[:1500]), batch_size=64, shuffle=True)
    model = nn.Sequential(nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 10))
    optimizer = SignSVRG(model.parameters(), lr=5e-3)

    def loss_fn(batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    reducer = VarianceReducer(model, optimizer, loss_fn, loader)
    for _ in range(10):
        for batch in loader:
            reducer.backward(batch)  # in place of zero_grad() and loss.backward()
            optimizer.step()

    accuracy = (model(pixels[1500:]).argmax(dim=1) == labels[1500:]).float().mean().item()
    print(f"Held-out accuracy {accuracy:.1%} after {reducer.snapshots} snapshots")
    return accuracy


if __name__ == "__main__":
    main()
