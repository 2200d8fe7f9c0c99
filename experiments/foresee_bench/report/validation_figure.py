"""A learned model's held-out error and coverage along the horizon, beside the prior's."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from foresee_bench import drawing
from foresee_bench.report.leaderboard import Entry

STYLES = {"prior": ("prior_", "0.5"), "learned": ("", "tab:blue")}


def validation(entries: Sequence[Entry], names: Sequence[str]) -> bytes | None:
    """Of the first entry that has one: a panel for each state's error, and one for the coverage."""
    judged = ((entry.label, entry.first_flown().validation()) for entry in entries)
    label, found = next(((label, found) for label, found in judged if found), ("", None))
    return None if found is None else along_horizon(found, names, label)


def along_horizon(found: Mapping[str, np.ndarray], names: Sequence[str], label: str) -> bytes:
    names, steps = names[: found["error"].shape[1]], np.arange(1, len(found["error"]) + 1)
    figure, panels = drawing.panels(len(names) + 1, 4, (2.5, 2.0))
    for model, (prefix, colour) in STYLES.items():
        style = {"color": colour, "marker": ".", "ms": 4}
        for j, axes in enumerate(panels[:-1]):
            axes.plot(steps, found[f"{prefix}error"][:, j], label=model, **style)
        panels[-1].plot(steps, found[f"{prefix}coverage"], lw=0.8, **style)
    panels[-1].axhline(0.95, color="black", ls="--", lw=0.8)
    for axes, title in zip(panels, [*names, "coverage of each state"], strict=True):
        axes.set(title=title, xlabel="steps ahead", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    panels[0].set_ylabel("rms error")
    panels[0].legend()
    figure.suptitle(label)
    return drawing.png(figure)
