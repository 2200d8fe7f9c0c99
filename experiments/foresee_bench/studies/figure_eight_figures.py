"""The figures of the study of the figure of eight."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from foresee_bench import drawing

SWEEPS = {
    "sensor_noise": "fails at sensor noise",
    "process_noise": "fails at process noise",
    "parameter_error": "fails at parameter error",
}
_LABELS = {
    "seconds": "seconds for two laps",
    "sensor_noise": "sensor noise, times the task's",
    "process_noise": "process noise, times the task's",
    "parameter_error": "error of each coefficient",
}
_LOWER = {"RMSE": "m", "second lap": "m", "worst speed": "m", "step ms": "", "samples": ""}
Curves = dict[str, dict[float, float]]


def draw(
    lines: Sequence[dict[str, Any]], curves: Sequence[Curves], limit: float
) -> dict[str, bytes]:
    names = [line["algorithm"] for line in lines]
    with drawing.styled():
        return {"1-axes": _axes(names, lines), "2-sweeps": _sweeps(names, curves, limit)}


def _axes(names: list[str], lines: Sequence[dict[str, Any]]) -> bytes:
    keys = [*_LOWER, *SWEEPS.values()]
    figure, panels = drawing.panels(len(keys), 4, (2.6, 0.6 + 0.27 * len(names)), sharey=True)
    for axes, key in zip(panels, keys, strict=True):
        values = np.array([line[key] for line in lines], float)
        known = np.isfinite(values)
        longest = values[known].max(initial=0.0) or 1.0
        colours = [f"C{i}" for i in range(len(names))]
        bars = axes.barh(range(len(names)), np.where(known, values, longest), color=colours)
        other = "lost" if key in _LOWER else "never"
        axes.bar_label(bars, [f"{v:.3g}" if np.isfinite(v) else other for v in values], padding=2)
        unit, better = _LOWER.get(key), "less" if key in _LOWER else "more"
        title = f"{key}{f', {unit}' if unit else ''}\n({better} is better)"
        axes.set(title=title, xlim=(0, 1.4 * longest), xticks=[], yticks=range(len(names)))
        axes.spines["bottom"].set_visible(False)
    panels[0].set(yticklabels=names, ylim=(len(names) - 0.4, -0.6))
    return drawing.png(figure)


def _sweeps(names: list[str], curves: Sequence[Curves], limit: float) -> bytes:
    figure, panels = drawing.panels(len(_LABELS), 2, (4.6, 2.8))
    for axes, (sweep, label) in zip(panels, _LABELS.items(), strict=True):
        for i, (name, curve) in enumerate(zip(names, curves, strict=True)):
            levels, errors = np.array(sorted(curve[sweep].items())).T
            axes.plot(
                levels, errors, marker="o^sv<>"[i % 6], ms=3.5, lw=1.2, color=f"C{i}", label=name
            )
            lost = levels[np.isinf(errors)]
            axes.plot(lost, np.full(len(lost), limit * (1.1 + 0.04 * i)), "x", color=f"C{i}")
        axes.set(xlabel=label, ylabel="RMSE, m", ylim=(0, None))
        if sweep in SWEEPS:
            axes.axhline(limit, color="0.6", ls=":")
        if "noise" in sweep:
            axes.set_xscale("log")
            drawing.plain_log(axes.xaxis)
    panels[0].plot([], [], "x", color="0.3", label="a flight was lost")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return drawing.png(figure)
