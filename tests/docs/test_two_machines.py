"""The commands of docs/two-machines.md, as they stand there, on two network namespaces with a folder each."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import cluster
import pytest
from helpers.pages import assert_shown
from helpers.runs import ROOT


@pytest.mark.skipif(not cluster.can_make_hosts(), reason="needs root and iproute2")
def test_the_page_leads_to_a_finished_run():
    page = (ROOT / "docs/two-machines.md").read_text()
    addresses, *commands = re.findall(r"```bash\n(.*?)```", page, re.DOTALL)
    assert re.findall(r"(\w+)=", addresses) == ["FIRST", "HERE", "LINK", "HOSTS", "GPUS"]
    shells = []
    with cluster.hosts(2) as hosts:
        for host in hosts:
            Path(host.name).mkdir()
            own = {
                "FIRST": hosts[0].address,
                "HERE": host.address,
                "LINK": cluster.INTERFACE,
                "HOSTS": "2",
                "GPUS": "1",
            }
            own["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            script = host.command("timeout", 400, "bash", "-ec", "".join(commands))
            shells.append(
                subprocess.Popen(script, cwd=host.name, env=os.environ | own, stdout=subprocess.PIPE, text=True)
            )
        output = "".join(shell.communicate()[0] for shell in shells)
    assert [shell.returncode for shell in shells] == [0, 0]
    assert_shown("docs/two-machines.md", output)
    assert "use: strategy=" in output
    for host in hosts:
        result = json.loads(Path(host.name, "runs/first/result.json").read_text())
        assert result["test_accuracy"] > 0.9
        assert 2 < result["link_bits_sent"] / result["parameters"] / result["steps"] < 3
        assert Path(host.name, "runs/first/checkpoints/last.ckpt").exists()
