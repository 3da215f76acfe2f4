"""The networks by the names that configs give as `_target_`. These stay, wherever the code moves."""

from signsvrg.bench.tasks.images.networks import cnn, mlp, resnet18, resnet20

__all__ = ["cnn", "mlp", "resnet18", "resnet20"]
