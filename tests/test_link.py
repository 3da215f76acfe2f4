"""Counted bits against a network interface's own counter, between two network namespaces."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from runs import ROOT


def can_make_namespaces():
    tools = shutil.which("ip") and shutil.which("unshare")
    return tools and os.geteuid() == 0 and subprocess.run(["unshare", "--net", "--mount", "true"]).returncode == 0


@pytest.mark.skipif(not can_make_namespaces(), reason="needs root and iproute2")
def test_the_interface_sends_what_is_counted():
    methods = "onebit:0.1,powersgd8:0.1,fp16:0.1"
    options = ("--rates=unlimited", f"--methods={methods}", "--target=2", "model.network.hidden=[700,700]")
    command = [sys.executable, ROOT / "scripts/bench_link.py", *options, "trainer.max_epochs=2"]
    output = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    results = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    assert len(results) == 3
    for result in results:  # packet headers and acknowledgements come on top
        assert 0.99 < result["mean wire bits"] / result["mean counted bits"] < 1.1
    assert results[0]["mean counted bits"] < 1.15
