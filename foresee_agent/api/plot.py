"""A figure of the last step's forecast: the states, the planned inputs and the margins."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from foresee_agent.config.schema import distinct_indices
from foresee_agent.config.storage import PathLike, write_atomic
from foresee_agent.core.episode import Step
from foresee_agent.prediction.moments import wrap
from foresee_agent.problem.boundaries import boundaries
from foresee_agent.problem.preview import Preview
from foresee_agent.tuning.chance import beta

Chosen = Sequence[int] | Mapping[int, str] | None

_SDS_95 = beta("gaussian", 0.025)
_FARTHEST = 20.0  # heights of the forecast; a bound beyond that would flatten it, so is only named
_MOST_MARGINS = 3
_PANEL = 3.3, 2.3  # inches
_BLUE, _RED = "tab:blue", "tab:red"


class _Course(NamedTuple):
    """One state or input over time. NaN is not drawn."""

    times: np.ndarray  # from the observation
    mean: np.ndarray
    sd: np.ndarray | None  # None for an input
    reference: np.ndarray
    bounds: np.ndarray  # (steps, 2)


def plot(last: Step, path: PathLike | None, states: Chosen, inputs: Chosen) -> Figure:
    problem, report = last.setup.models.problem, last.report
    labels = _labels(states, problem.n, "states", "x")
    labels |= {problem.n + i: s for i, s in _labels(inputs, problem.m, "inputs", "u").items()}
    courses, columns = _courses(last), _tightest(report.margins)
    figure, panels = _panels(len(labels) + len(columns), shown=path is None)
    for axes, (i, label) in zip(panels, labels.items(), strict=False):
        _draw(axes, courses[i])
        axes.set_title(label, parse_math=False, size="medium")
    for axes, column in zip(panels[len(labels) :], columns, strict=True):
        margins = np.where(np.isfinite(report.margins), report.margins, np.nan)[:, column]
        axes.plot(courses[0].times, margins, ".-", color=_BLUE, ms=4)
        axes.plot(courses[0].times, np.where(margins < 0, margins, np.nan), "x", color=_RED)
        axes.axhline(0, color=_RED, lw=1.2)
        name = last.setup.margin_names[column]
        axes.set_title(f"margin of {name}", parse_math=False, size="medium")
    mismatch = ", with a model mismatch" * report.model_mismatch
    figure.suptitle(f"Step {int(last.state.step) - 1}: {report.status}{mismatch}", size="medium")
    drawn = [axes.get_legend_handles_labels() for axes in panels]
    legend = {name: line for lines, names in drawn for line, name in zip(lines, names, strict=True)}
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    if path is not None:
        figure.savefig(image := io.BytesIO(), format=Path(path).suffix[1:] or "png", dpi=120)
        write_atomic(path, image.getvalue())
    return figure


def _labels(chosen: Chosen, size: int, key: str, letter: str) -> dict[int, str]:
    indices = range(size) if chosen is None else distinct_indices(list(chosen), size, key)
    names = chosen if isinstance(chosen, Mapping) else {}
    return {i: str(names.get(i, f"{letter}[{i}]")) for i in indices}


def _courses(last: Step) -> list[_Course]:
    """Of the states and then the inputs."""
    problem, report, estimate = last.setup.models.problem, last.report, last.estimate
    # A delay that was found, unlike a declared one, is not in the report.
    late, n, count = estimate.delay - problem.delay, problem.n, len(report.mean)
    times, first = (late + np.arange(count)) * problem.dt, int(last.state.step) - 1 + late
    given, told = last.previews
    reference = (told if len(told.table) else Preview(problem.reference)).ahead(first, count - 1)
    constants = given.ahead(first, count - 1)
    constants = np.where(np.isnan(constants), estimate.constants, constants)
    planned = last.setup.planned_inputs(last.findings)
    inputs = np.pad(planned, ((problem.delay, 1), (0, 0)), mode="edge")
    stages = np.c_[(first + np.arange(count)) * problem.dt, constants]
    moves = boundaries(problem, report.mean, inputs, stages)

    mean = report.mean.copy()
    mean[:, list(problem.angles)] = np.unwrap(mean[:, list(problem.angles)], axis=0)
    reference = mean + wrap(reference - mean, problem.angles, np)
    reference[:, np.diag(problem.Q) == 0] = np.nan  # an unweighted entry is no goal
    sd = np.sqrt(np.maximum(np.diagonal(report.cov, axis1=1, axis2=2), 0.0))
    bounds = np.c_[mean, inputs][..., None] + moves
    for side, tighter in enumerate((np.fmax, np.fmin)):
        bounds[:, n:, side] = tighter(bounds[:, n:, side], problem.input_bounds[side])
    bounds[np.isinf(bounds)] = np.nan
    acting, none = slice(problem.delay, None), np.full(len(planned) + 1, np.nan)
    return [
        _Course(times, mean[:, i], sd[:, i], reference[:, i], bounds[:, i]) for i in range(n)
    ] + [
        _Course(times[acting], inputs[acting, j], None, none, bounds[acting, n + j])
        for j in range(problem.m)
    ]


def _tightest(margins: np.ndarray) -> list[int]:
    """The columns that fail most, or else the one with the least margin."""
    least = np.where(np.isnan(margins), np.inf, margins).min(axis=0)
    order = [int(j) for j in np.argsort(least, kind="stable") if least[j] < np.inf]
    return [j for j in order[:_MOST_MARGINS] if least[j] < 0] or order[:1]


def _panels(count: int, shown: bool) -> tuple[Figure, list[Any]]:
    if not count:
        raise ValueError("states: expected something to draw, got no state, input or constraint")
    columns = 2 if count == 4 else min(count, 3)
    rows, make = -(-count // columns), Figure
    if shown:
        from matplotlib.pyplot import figure as make  # type: ignore[assignment]

    figure = make(
        figsize=(_PANEL[0] * max(columns, 2), _PANEL[1] * rows + 0.7), layout="constrained"
    )
    panels: list[Any] = []
    for i in range(count):
        axes = figure.add_subplot(rows, columns, i + 1, sharex=panels[0] if panels else None)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
        axes.set_xlabel("time ahead" if i >= count - columns else "")
        panels.append(axes)
    return figure, panels


def _draw(axes: Any, course: _Course) -> None:
    times, mean, sd, reference, bounds = course
    style = "steps-post" if sd is None else "default"
    axes.plot(times, mean, color=_BLUE, drawstyle=style, label="mean", zorder=3)
    band = mean + np.outer([-_SDS_95, _SDS_95], 0 * mean if sd is None else sd)
    if sd is not None:
        axes.fill_between(times, *band, color=_BLUE, alpha=0.25, lw=0, label="95% interval")
    if np.isfinite(reference).any():
        axes.plot(times, reference, "--", color="black", lw=1, label="reference")
    values = np.r_[band.ravel(), reference]
    if not len(values := values[np.isfinite(values)]):
        return
    low, high = values.min(), values.max()
    # An input's bounds are its scale, so they are always drawn.
    reach = np.inf if sd is None or low == high else _FARTHEST * (high - low)
    for side, bound in enumerate(bounds.T):
        near = (low - reach <= bound) & (bound <= high + reach)
        if near.any():
            lone = near & ~np.r_[False, near[:-1]] & ~np.r_[near[1:], False]
            marks = {"marker": "^v"[side], "markevery": lone.tolist()} if lone.any() else {}
            axes.plot(
                times, np.where(near, bound, np.nan), color=_RED, lw=1.2, label="bound", **marks
            )
        elif np.isfinite(bound).any():
            text = f"{'↓↑'[side]} bound at {bound[np.nanargmin(np.abs(bound - mean))]:.4g}"
            place = {"va": ("bottom", "top")[side], "ha": "right", "transform": axes.transAxes}
            axes.text(1, side, text, color=_RED, size="small", **place)
            axes.margins(y=0.15)
