"""A scenario's figures: flights with their predictions, signals over time, and gains."""

import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from PIL import Image

from foresee_bench import drawing
from foresee_bench.report.leaderboard import Entry
from foresee_envs import TASKS

_DRAWN = 50  # episodes of each entry, so that memory does not grow with the suite
_PANELS = 30  # of states, and of constraints
_KEPT = ("state", "action", "reward", "constraint_values", "parameters")


def figures(entries: Sequence[Entry]) -> Iterator[tuple[str, bytes]]:
    """File names and contents."""
    entries = [entry for entry in entries if entry.episodes()]
    if not entries:
        return
    first = next(run for run in entries[0].runs if run.metrics["episodes"])
    about, scene, task = first.metrics, first.scene(), TASKS.get(first.config["task"])
    flown = {entry.label: list(_episodes(entry)) for entry in entries}
    names = {
        e.label: next(r for r in e.runs if r.metrics["episodes"]).metrics["parameter_names"]
        for e in entries
    }
    with drawing.styled():
        if task is not None and hasattr(task, "picture"):
            yield (
                "animation.gif",
                _animation(task, next(iter(flown.values()))[0]["state"], float(scene["dt"])),
            )
        elif len(about["position"]) == 2:
            yield "flights.png", _flights(flown, scene, about)
        if (constraints := about.get("constraint_labels")) is not None:
            yield "states.png", _states(flown, scene, about["state_labels"])
        if constraints:
            yield "constraints.png", _margins(flown, float(scene["dt"]), constraints)
        barriers = getattr(task, "constraint_labels", ())
        yield "inputs.png", _signals(flown, float(scene["dt"]), about["action_labels"], barriers)
        if any(map(_gain_names, names.values())):
            yield "gains.png", _gains(flown, float(scene["dt"]), names)


def _episodes(entry: Entry) -> Iterator[dict[str, np.ndarray]]:
    everything = itertools.chain.from_iterable(run.arrays() for run in entry.runs)
    for i, arrays in enumerate(itertools.islice(everything, _DRAWN)):
        yield arrays if i == 0 else {key: arrays[key] for key in _KEPT if key in arrays}


def _flights(flown: dict[str, list[Any]], scene: dict[str, Any], about: dict[str, Any]) -> bytes:
    plane, colours = about["position"], matplotlib.colormaps["turbo"]
    figure, panels = drawing.panels(len(flown), 3, (3.2, 3.0))
    longest = max(len(episodes[0]["action"]) for episodes in flown.values())
    drawn = np.vstack([episodes[0]["state"] for episodes in flown.values()] + [scene["reference"]])[
        :, plane
    ]
    low = np.maximum(drawn.min(axis=0) - 0.2, [scene["xs"][0], scene["ys"][0]])
    high = np.minimum(drawn.max(axis=0) + 0.2, [scene["xs"][-1], scene["ys"][-1]])
    for axes, (label, episodes) in zip(panels, flown.items(), strict=True):
        drawing.forbid(axes, scene)
        for episode in episodes[1:]:
            axes.plot(*episode["state"][:, plane].T, color="0.6", lw=0.4, alpha=0.5, zorder=1)
        shown = episodes[0]
        for k in range(0, len(shown.get("predicted_mean", ())), max(longest // 10, 1)):
            colour = colours(k / longest)
            # The centres are marked too, since a good model's ellipses can be too small to see.
            axes.plot(*shown["predicted_mean"][k, 1:].T, ".", color=colour, ms=3, zorder=4)
            for mean, cov in zip(
                shown["predicted_mean"][k], shown["predicted_cov"][k], strict=True
            ):
                axes.add_patch(drawing.ellipse(mean, cov, color=colour, alpha=0.2, lw=0, zorder=2))
        axes.plot(*shown["state"][:, plane].T, color="black", lw=1, zorder=3)
        goal = (
            {"marker": "*", "ms": 9, "ls": ""}
            if len(scene["reference"]) == 1
            else {"ls": "--", "lw": 0.8}
        )
        axes.plot(*scene["reference"][:, plane].T, color="tab:green", zorder=5, **goal)
        xlabel, ylabel = (about["state_labels"][i] for i in plane)
        axes.set(
            title=label,
            xlabel=xlabel,
            ylabel=ylabel,
            xlim=(low[0], high[0]),
            ylim=(low[1], high[1]),
        )
        if (
            xlabel.endswith("(m)")
            and ylabel.endswith("(m)")
            and 0.4 < np.divide(*(high - low)) < 2.5
        ):
            axes.set_aspect("equal")
    if any("predicted_mean" in episodes[0] for episodes in flown.values()):
        scale = ScalarMappable(Normalize(0, longest * float(scene["dt"])), colours)
        figure.colorbar(
            scale, ax=panels, label="when each 95% ellipse was predicted (s)", aspect=35
        )
    return drawing.png(figure)


def _band(axes: Any, series: Sequence[np.ndarray], dt: float, colour: Any) -> Any:
    """The median over episodes, in a band from the 10th to the 90th percentile."""
    table = np.full((len(series), max(map(len, series))), np.nan)
    for row, values in zip(table, series, strict=True):
        row[: len(values)] = values
    times, (low, middle, high) = (
        dt * np.arange(table.shape[1]),
        np.nanpercentile(table, [10, 50, 90], axis=0),
    )
    axes.fill_between(times, low, high, color=colour, alpha=0.2, lw=0)
    axes.set_xlabel("time (s)")
    return axes.plot(times, middle, color=colour, lw=1.1, marker="." * (len(times) == 1))[0]


def _columns(key: str, names: Sequence[str], sign: float = 1.0) -> list[tuple[str, Any]]:
    return [(name, lambda e, i=i: sign * e[key][:, i]) for i, name in enumerate(names)]


def _over_time(
    flown: dict[str, list[Any]], dt: float, signals: Sequence[tuple[str, Any]]
) -> tuple[Any, list[Any], list[Any]]:
    """A figure with a panel for each signal, its panels, and a line of each entry's colour."""
    figure, panels = drawing.panels(len(signals), 3)
    for axes, (name, read) in zip(panels, signals, strict=True):
        lines = [
            _band(axes, [read(e) for e in episodes], dt, f"C{i}")
            for i, episodes in enumerate(flown.values())
        ]
        axes.set_ylabel(name)
    return figure, panels, lines


def _with_legend(figure: Any, lines: list[Any], names: list[str]) -> bytes:
    columns = 2 * min(len(figure.axes), 3)
    figure.legend(lines, names, loc="outside upper center", ncols=columns)
    return drawing.png(figure)


def _signals(
    flown: dict[str, list[Any]], dt: float, inputs: list[str], barriers: Sequence[str]
) -> bytes:
    signals = [*_columns("action", inputs), ("reward", lambda e: e["reward"])]
    signals += _columns("constraint_values", barriers, -1.0)
    figure, panels, lines = _over_time(flown, dt, signals)
    for axes in panels[len(inputs) + 1 :]:
        axes.axhline(0, color="black", lw=0.6)
    return _with_legend(figure, lines, list(flown))


def _states(flown: dict[str, list[Any]], scene: dict[str, Any], names: list[str]) -> bytes:
    dt, reference = float(scene["dt"]), scene["reference"]
    figure, panels, lines = _over_time(flown, dt, _columns("state", names[:_PANELS]))
    steps = np.arange(max(len(e["state"]) for episodes in flown.values() for e in episodes))
    marks = {}
    for i, axes in enumerate(panels):
        wanted = reference[np.minimum(steps, len(reference) - 1), i]
        marks["reference"] = axes.plot(dt * steps, wanted, color="black", ls="--", lw=0.8)[0]
        for value in scene["limits"][scene["limits"][:, 0] == i, 1]:
            marks["limit"] = axes.axhline(value, color="0.4", ls=":", lw=1)
    return _with_legend(figure, [*lines, *marks.values()], [*flown, *marks])


def _margins(flown: dict[str, list[Any]], dt: float, names: list[str]) -> bytes:
    labels = [f"margin of {name}" for name in names[:_PANELS]]
    figure, panels, lines = _over_time(flown, dt, _columns("constraint_values", labels, -1.0))
    for axes in panels:
        edge = axes.axhline(0, color="0.4", ls=":", lw=1)
    return _with_legend(figure, [*lines, edge], [*flown, "violated below"])


def _gain_names(names: Sequence[str]) -> dict[int, str]:
    """A name with a step in brackets belongs to a plan, and means another time at each step."""
    return {i: name for i, name in enumerate(names) if not name.endswith("]")}


def _gains(flown: dict[str, list[Any]], dt: float, names: dict[str, list[str]]) -> bytes:
    tuned = [
        label for label in flown if _gain_names(names[label]) and "parameters" in flown[label][0]
    ]
    figure, panels = drawing.panels(max(len(tuned), 1), 3)
    for axes, label in zip(panels, tuned, strict=False):
        gains = _gain_names(names[label])
        lines = [
            _band(axes, [e["parameters"][:, i] for e in flown[label]], dt, f"C{i}") for i in gains
        ]
        axes.legend(lines, list(gains.values()), fontsize=7, ncols=2)
        axes.set(title=label, ylabel="parameter")
    return drawing.png(figure)


def _animation(task: Any, states: np.ndarray, dt: float) -> bytes:
    stride = max(len(states) // 40, 1)
    frames = [Image.fromarray(task.picture(states[: k + 1])) for k in range(0, len(states), stride)]
    buffer = io.BytesIO()
    slowed = max(4000 * dt * stride, 40)  # a quarter of real speed, in milliseconds a frame
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=slowed, loop=0)
    return buffer.getvalue()
