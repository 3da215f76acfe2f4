import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1")
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
torch.set_num_threads(1)

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    # In pyproject.toml this would import Lightning, and Triton with it, before TRITON_INTERPRET is set.
    config.addinivalue_line("filterwarnings", "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


def pytest_collection_finish():
    gc.freeze()  # the imports' million objects would make each collection take half a second


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Lightning leaves seeds and ranks in the environment, and files in the working folder."""
    environment = dict(os.environ)
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)
