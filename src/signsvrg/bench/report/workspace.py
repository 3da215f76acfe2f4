"""`signsvrg-workspace`: builds a sweep's comparison dashboard in W&B."""

import argparse
import re
import sys

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

from signsvrg.bench.report import palette
from signsvrg.bench.tracking import is_logged_in, label


def _plot(metric: str, title: str, axis: str) -> panels.LinePlot:
    return panels.LinePlot(
        title=title,
        x=axis,
        y=[metric],
        log_y=metric in palette.LOGARITHMIC,
        groupby_aggfunc="mean",
        groupby_rangefunc="stddev",
    )


def _minimization(least: float | None) -> workspaces.Section:
    plots = []
    for axis in palette.MINIMIZED_AXES:
        plots += [objective := _plot("objective_value", "Objective", axis)]
        if least is not None:  # no run knows it while it logs
            objective.title, objective.log_y, objective.y = palette.title("objective_gap"), True, []
            objective.custom_expressions = [f"${{objective_value}} - ({least!r})"]
        plots += [_plot("grad_norm_l2", palette.title("grad_norm_l2"), axis)]
    return workspaces.Section(name="The distance from the minimum", panels=[*plots], is_open=True)


def build_workspace(entity: str, project: str, sweep: str, least: float | None = None) -> workspaces.Workspace:
    sections = [
        workspaces.Section(
            name=f"Against {cost}",
            panels=[_plot(metric, title, axis) for metric, title in palette.COMPARED.items()],
            is_open=True,
        )
        for axis, cost in palette.AXES.items()
        if axis != "passes"
    ]
    sections.insert(len(sections) if least is None else 0, _minimization(least))
    internals = palette.INTERNALS | {"rejected_steps": "Rejected steps", "distance": "Distance", "lipschitz": "L"}
    plots = [_plot(metric, title, "step") for metric, title in internals.items()]
    sections.append(workspaces.Section(name="Snapshots, violations and the link", panels=[*plots], is_open=True))
    diagnosed = palette.DIAGNOSED | {"snapshots": palette.INTERNALS["snapshots"]}
    plots = [_plot(metric, title, "step") for metric, title in diagnosed.items()]
    sections.append(workspaces.Section(name="Variance reduction (diagnose_every)", panels=[*plots], is_open=True))
    # The client parses its filters as Python, after it has rewritten the operators in them, quoted or not.
    escaped = re.sub(r"[^\w.-]", lambda found: f"\\U{ord(found[0]):08x}", label(sweep))
    runs = workspaces.RunsetSettings(
        filters=f"Metric('Group') == '{escaped}'",
        # `variant` holds everything but the seed, so that no band mixes learning rates, data or models.
        groupby=[workspaces.Config("variant")],
    )
    settings = workspaces.WorkspaceSettings(max_runs=100)  # by default a panel shows ten
    name = re.sub(r"[^\w .,'()-]", "_", label(sweep))  # it takes any symbol for an emoji, and refuses it
    return workspaces.Workspace(entity, project, name=name, sections=sections, settings=settings, runset_settings=runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep", help="the sweep's name, which is its runs' W&B group")
    parser.add_argument("--entity", required=True)
    parser.add_argument("--project", default="signsvrg")
    parser.add_argument("--least", type=float, help="the objective's least value, which signsvrg-report finds")
    options = parser.parse_args()
    if not is_logged_in():
        sys.exit(
            "Error: you are not logged in to W&B. Run `wandb login`, or use signsvrg-report, which needs no account."
        )
    print(build_workspace(options.entity, options.project, options.sweep, options.least).save().url)
