"""The tutorials as they stand in the docs, and the site."""

import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
from helpers.pages import assert_shown, blocks
from helpers.runs import ROOT
from PIL import Image

import signsvrg


def output_of(*command):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return subprocess.run(
        command, env=os.environ | {"PATH": path}, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def test_your_first_comparison():
    output = output_of("bash", "-ec", "".join(blocks("docs/first-comparison.md", "bash")))
    assert_shown("docs/first-comparison.md", output)
    assert "21 runs: 21 finished." in output
    assert "edge" not in output
    assert Path("sweeps/finite_sum/leaderboard.tex").read_text().count(" & 3 & ") == 5


def test_fit_a_linear_probe():
    Path("probe.py").write_text("\n".join(blocks("docs/linear-probe.md", "python")))
    assert_shown("docs/linear-probe.md", output_of("python", "probe.py"))
    assert Image.open("convergence.png").size == Image.open(ROOT / "docs/figures/linear-probe.png").size


def test_signsvrg_in_your_own_model():
    Path("model.py").write_text("\n".join(blocks("docs/own-model.md", "python")))
    output = output_of("python", "model.py")
    assert_shown("docs/own-model.md", output)
    assert float(re.search(r"Accuracy ([\d.]+)%", output)[1]) > 85
    assert Image.open("variance.png").size == Image.open(ROOT / "docs/figures/own-model.png").size


@pytest.mark.parametrize(("language", "name"), [("python", "cautious.py"), ("yaml", "optimizer/cautious.yaml")])
def test_the_page_on_new_methods_shows_the_example_as_it_is(language, name):
    assert (ROOT / "examples/own" / name).read_text() in blocks("docs/new-methods.md", language)


def test_the_site_builds_strictly_with_every_public_name_and_loads_nothing_from_the_network():
    output_of("mkdocs", "build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", Path("site").resolve())
    pages = {path.name: path.read_text() for path in Path("site").rglob("*.html")}
    assert [name for name in signsvrg.__all__ if f'id="signsvrg.{name}"' not in pages["api.html"]] == []
    assert "<math" in pages["algorithm.html"]
    assert "variance_ratio" in Path("site/search/search_index.json").read_text()
    assert re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//[^>]*>', "".join(pages.values())) == []


def test_the_version_is_the_installed_one():
    assert signsvrg.__version__ == metadata.version("signsvrg")
