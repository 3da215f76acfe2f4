"""The real W&B client, against a server of our own."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from helpers.processes import on_ranks
from helpers.runs import ROOT, configure, rows, train
from helpers.wandb_server import serving
from omegaconf import OmegaConf

from signsvrg.bench import tracking
from signsvrg.bench.report.workspace import build_workspace
from signsvrg.bench.runs import Origin, RunFolder, variant_name

SHORT = ("logger=wandb", "optimizer=sgd", "trainer.max_epochs=2")


@pytest.fixture
def server(tmp_path):
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        del os.environ[name]
    with serving() as running:
        address = f"127.0.0.1:{running.server_port}"
        homes = dict.fromkeys(("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"), str(tmp_path / "home"))
        os.environ.update(homes, WANDB_BASE_URL=f"http://{address}", WANDB_ERROR_REPORTING="false")
        os.environ.update(NETRC=str(tmp_path / "netrc"), no_proxy="127.0.0.1")
        (tmp_path / "netrc").write_text(f"machine {address}\n  login user\n  password {'0' * 40}\n")
        yield running


def warned(function, *arguments):
    tracking._CONNECT_SECONDS = 8
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        function(*arguments)
    return " ".join(str(each.message) for each in caught)


def logged(folder):
    return [(int(row["step"]), float(row["val_loss"])) for row in rows(folder)]


def test_a_logged_in_run_goes_to_the_server(server):
    on_ranks(1, train, "run", *SHORT, "sweep=20261223")
    assert not list(Path("run/wandb").glob("offline-*"))
    first = server.runs[0]
    assert (first["name"], first["groupName"]) == (json.loads(Path("run/run.json").read_text())["id"], "20261223")
    assert [(row["step"], row["val_loss"]) for row in server.rows] == logged("run")


@pytest.mark.parametrize("status", [401, 503])
def test_a_run_that_the_server_turns_away_is_kept_and_uploaded_later(server, status, monkeypatch):
    server.status = status
    assert "Logging offline" in on_ranks(1, warned, train, "sweep/run", *SHORT)[0]
    server.status = 200
    monkeypatch.setenv("WANDB_MODE", "offline")  # as a cluster's settings may leave it
    with RunFolder(Path("sweep/run")).claimed(*claim("sweep/run")):
        assert tracking.upload_rounds(Path("sweep")) == []
    on_ranks(1, upload, "sweep")
    assert [(row["step"], row["val_loss"]) for row in server.rows] == logged("sweep/run")
    assert tracking.upload_rounds(Path("sweep")) == []


def test_a_sweeps_agent_runs_the_shipped_file_and_gets_each_job_under_its_own_id(server):
    """The second job has the first one's settings, and so is finished already."""
    server.sweep = (ROOT / "examples/wandb_sweep.yaml").read_text()
    settings = OmegaConf.create(server.sweep)
    values = dict(zip(settings.parameters, (2.5, 10), strict=True)) | {"data.epochs": 2}
    job = {"type": "run", "program": str(ROOT / settings.program), "args": {k: {"value": v} for k, v in values.items()}}
    server.jobs = [job | {"run_id": name} for name in ("first123", "again456")]
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        [sys.executable, "-m", "wandb", "agent", "--count=2", "team/signsvrg/sweep1"], check=True, timeout=300
    )

    (folder,) = Path("sweeps/wandb_sweep").iterdir()
    run = json.loads((folder / "run.json").read_text())
    assert (run["id"], run["config"]["optimizer"]["lr"], run["config"]["optimizer"]["period"]) == (
        "first123",
        0.005,
        10,
    )
    joined = {(each["name"], each["sweep"]) for each in server.runs if each.get("sweep")}
    assert joined == {("first123", "sweep1"), ("again456", "sweep1")}
    figures = [float(row[settings.metric.name]) for row in rows(folder) if row[settings.metric.name]]
    assert [row[settings.metric.name] for row in server.rows if settings.metric.name in row] == figures * 2


def claim(folder):
    run = json.loads(Path(folder, "run.json").read_text())
    origin = Origin(run["data_fingerprint"], run["content"], run["code"][-1])
    return run["config"], origin, run["ranks"], None, RunFolder(Path(folder)).progress()


def upload(sweep):
    sys.argv = ["signsvrg-sync", sweep]
    tracking.main()


def log_in_to_the_default_host():
    """Only files are written and read."""
    del os.environ["WANDB_BASE_URL"]
    before = tracking.choose_mode("auto")
    import wandb
    from wandb.sdk.lib.wbauth import write_netrc_auth

    write_netrc_auth(host=wandb.Settings().base_url, api_key="0" * 40)
    return before, tracking.choose_mode("auto")


def test_the_mode_is_the_one_that_the_user_chose(server):
    assert on_ranks(1, tracking.choose_mode, "auto") == ["online"]
    assert on_ranks(1, log_in_to_the_default_host) == [("offline", "online")]
    subprocess.run([sys.executable, "-m", "wandb", "offline"], check=True)
    assert [on_ranks(1, tracking.choose_mode, mode)[0] for mode in ("auto", "online")] == ["offline", "online"]
    Path("netrc").unlink()
    assert "not logged in" in on_ranks(1, warned, tracking.choose_mode, "online")[0]


@pytest.mark.parametrize("name", ["wd+lr", "bob's", 'a "b" \\ c', "lr=0.1 <b> and c", "größe 🚀", "x" * 200])
def test_any_name_makes_a_workspace_of_its_own_runs(name):
    spec = json.loads(build_workspace("entity", "project", name)._to_model().model_dump_json(by_alias=True))
    assert json.dumps({"op": "=", "value": tracking.label(name)})[1:-1] in json.dumps(spec)
    assert len(tracking.label(name)) <= 128


def test_a_variant_pools_seeds_and_nothing_else():
    def name(*overrides, fingerprint="a", ranks=1):
        config = OmegaConf.to_container(configure(*overrides), resolve=True)
        origin = {"data_fingerprint": "sampled", "content": fingerprint, "code": [], "former_defaults": {}}
        return variant_name({"config": config, "ranks": ranks, **origin})

    assert name() == name("seed=1", "data.root=elsewhere")
    assert len({name(), name(fingerprint="b"), name(ranks=2), name("model=cnn")}) == 4


def test_the_workspace_opens_with_the_distance_from_a_given_least():
    panels = build_workspace("entity", "project", "sweep", least=-0.25).sections[0].panels
    assert [(panel.x, panel.custom_expressions or panel.y, panel.log_y) for panel in panels] == [
        (axis, shown, True)
        for axis in ("passes", "seconds")
        for shown in (["${objective_value} - (-0.25)"], ["grad_norm_l2"])
    ]
