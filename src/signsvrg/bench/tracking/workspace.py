"""`signsvrg-workspace`: builds a sweep's comparison dashboard in W&B."""

import argparse
import sys

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

from signsvrg.bench.report import palette
from signsvrg.bench.tracking.session import is_logged_in


def _plot(metric: str, title: str, axis: str) -> panels.LinePlot:
    return panels.LinePlot(
        title=title,
        x=axis,
        y=[metric],
        log_y=metric in palette.LOGARITHMIC,
        groupby_aggfunc="mean",
        groupby_rangefunc="stddev",
    )


def build_workspace(entity: str, project: str, sweep: str) -> workspaces.Workspace:
    sections = [
        workspaces.Section(
            name=f"Against {label}",
            panels=[_plot(metric, title, axis) for metric, title in palette.COMPARED.items()],
            is_open=True,
        )
        for axis, label in palette.AXES.items()
    ]
    internals = palette.INTERNALS | {"rejected_steps": "Rejected steps", "distance": "Distance", "lipschitz": "L"}
    plots = [_plot(metric, title, "step") for metric, title in internals.items()]
    sections.append(workspaces.Section(name="Snapshots and violations", panels=[*plots], is_open=True))
    runs = workspaces.RunsetSettings(
        filters=[workspaces.Metric("Group") == sweep],
        # `variant` holds everything but the seed, so that no band mixes learning rates, data or models.
        groupby=[workspaces.Config("variant")],
    )
    settings = workspaces.WorkspaceSettings(max_runs=100)  # by default a panel shows ten
    return workspaces.Workspace(entity, project, name=sweep, sections=sections, settings=settings, runset_settings=runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweep", help="the sweep's name, which is its runs' W&B group")
    parser.add_argument("--entity", required=True)
    parser.add_argument("--project", default="signsvrg")
    options = parser.parse_args()
    if not is_logged_in():
        sys.exit(
            "Error: you are not logged in to W&B. Run `wandb login`, or use signsvrg-report, which needs no account."
        )
    print(build_workspace(options.entity, options.project, options.sweep).save().url)
