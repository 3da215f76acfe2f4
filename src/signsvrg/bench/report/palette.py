"""What the report and the W&B workspace share: axes, metrics, and one colour for each method."""

import itertools
import zlib
from collections.abc import Container

AXES = {
    "epoch": "epochs",
    "passes": "passes over the data",
    "gradient_evaluations": "gradient evaluations",
    "bits_sent": "bits sent",
    "seconds": "seconds",
    "link_bits_sent": "bits on the link",
    "run_seconds": "seconds of the whole run",
}
COMPARED = {
    "train_loss": "Train loss",
    "val_accuracy": "Validation accuracy",
    "val_loss": "Validation loss",
    "grad_norm_l1": "Gradient norm (ℓ1)",
}
# The figure of a finite sum has these against these.
MINIMIZED, MINIMIZED_AXES = (
    {"objective_gap": "Objective above its least", "grad_norm_l2": "Gradient norm (ℓ2)"},
    ("passes", "seconds"),
)
INTERNALS = {"snapshots": "Snapshots", "violation_rate": "Violation rate", "link_wait_share": "Waiting for the link"}
DIAGNOSED = {
    "variance_ratio": "Var(v) / Var(g)",
    "sign_agreement": "Share of right signs",
    "true_grad_norm_l1": "True gradient norm (ℓ1)",
}
TITLES = COMPARED | MINIMIZED | INTERNALS | DIAGNOSED
LOGARITHMIC = (*MINIMIZED, "true_grad_norm_l1", "train_loss", "grad_norm_l1", "bits_sent", "link_bits_sent", "lr")

COLOURS = {
    "signsvrg_solver": "#0a8f2f",
    "lbfgs": "#3050d0",
    "signsvrg_adaptive": "#9467bd",
    "eigensign": "#008080",
    "signsvrg_eigen": "#800000",
    "signsvrg_var2": "#d62728",
    "signsvrg_var1": "#ff7f0e",
    "signsgd_plus": "#e377c2",
    "signsgd": "#1f77b4",
    "signum": "#17becf",
    "signgd": "#393b79",
    "ef_signsgd": "#2ca02c",
    "svrg": "#8c564b",
    "sgd": "#7f7f7f",
    "adamw": "#000000",
    "lion": "#bcbd22",
    "muon": "#e07b00",
    "ssvr": "#b8860b",
    "mars": "#5a189a",
    "onebit": "#e6194b",
    "powersgd": "#f5a623",
    "fp16": "#4363d8",
}
DASHES = 4  # kinds of line
_SPARE = ("#006d5b", "#6b6ecf", "#4aa3df", "#bd9e39", "#7b4173")


def title(metric: str) -> str:
    return TITLES.get(metric, metric)


def scale(axis: str) -> str:
    return "log" if axis in LOGARITHMIC else "linear"


def style(optimizer: str, exchange: str, taken: Container[tuple[str, int]]) -> tuple[str, int]:
    """A colour and the number of a dash that no other line has. An exchange that serves any optimizer has a colour."""
    own = COLOURS.get(exchange) or COLOURS.get(optimizer)
    first = zlib.crc32(optimizer.encode()) % len(_SPARE)
    spare = (*_SPARE[first:], *_SPARE[:first])
    choices = itertools.chain(
        [(own, 0)] if own else [],
        ((colour, dash) for dash in range(DASHES) for colour in spare),
        ((f"#{zlib.crc32(bytes(number)) % 0xC0C0C0:06x}", number % DASHES) for number in itertools.count(1)),
    )
    return next(choice for choice in choices if choice not in taken)
