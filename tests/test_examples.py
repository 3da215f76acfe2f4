import runpy

import pytest
from runs import ROOT


@pytest.mark.parametrize("name", ["plain_pytorch", "lightning_sequences"])
def test_example_learns(name):
    assert runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]() > 0.85
