"""The picture of the suite `outside`: `python -m foresee_bench.outside.picture RESULTS FILE.png`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from foresee_bench import drawing, records
from foresee_bench.report.leaderboard import Entry, group

_DRONE, _TANK = "Hummingbird", "stirred tank"
_COLOURS = {  # the last is drawn on top
    "oracle on raw readings (our variant)": "0.6",
    "cautious_mpc": "tab:orange",
    "PC-Gym's oracle": "tab:purple",
    "SE(3), tuned": "tab:purple",
    "foresee": "tab:blue",
}
_FORBIDDEN: dict[str, Any] = {"color": "0.88", "lw": 0}


def _episodes(axes: Any, entries: list[Entry], x: int | None, y: int) -> None:
    """State `y` against state `x`, or against time, with a cross at each violating step."""
    by_label, dt = {entry.label: entry for entry in entries}, entries[0].first_flown().scene()["dt"]
    for label in (label for label in _COLOURS if label in by_label):
        for episode in by_label[label].arrays():
            states = episode["state"]
            path = np.c_[dt * np.arange(len(states)) if x is None else states[:, x], states[:, y]]
            axes.plot(*path.T, color=_COLOURS[label], lw=0.7, alpha=0.7)
            axes.plot(*path[1:][episode["violation"]].T, "x", color="tab:red", ms=3, zorder=4)
        cost = np.median(list(by_label[label].costs().values()))
        unsafe = [episode["violation"].any() for episode in by_label[label].arrays()]
        said = f"{label}: {cost:.1f}, {sum(unsafe)} of {len(unsafe)} unsafe"
        axes.plot([], [], color=_COLOURS[label], label=said)
    axes.legend(
        loc="upper left",
        bbox_to_anchor=(0.0, -0.18),
        alignment="left",
        fontsize="small",
        reverse=True,
        title="median cost, and episodes",
    )


def picture(drone: list[Entry], tank: list[Entry]) -> bytes:
    with drawing.styled():
        figure, (left, right) = drawing.panels(2, 2, (4.5, 3.3))
        scene = drone[0].first_flown().scene()
        left.axvspan(scene["limits"][0, 1], 1.25, **_FORBIDDEN)
        left.text(1.08, 0.6, "wall", ha="center")
        left.plot(*scene["reference"][:, :2].T, color="black", lw=0.7, zorder=3)
        _episodes(left, drone, 0, 1)
        left.set(title="RotorPy's Hummingbird in gusts", xlabel="x (m)", ylabel="y (m)")
        left.set(xlim=(-1.2, 1.25), ylim=(-0.72, 0.72))

        limit = tank[0].first_flown().scene()["limits"][0, 1]
        right.axhspan(limit, limit + 0.6, **_FORBIDDEN)
        right.text(6.15, limit + 0.25, "too hot")
        _episodes(right, tank, None, 1)
        right.set(title="PC-Gym's stirred tank, with noisy sensors", xlabel="time (min)")
        right.set(ylabel="temperature (K)", xlim=(6, 13), ylim=(limit - 3, limit + 0.6))
        return drawing.png(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("file", type=Path)
    args = parser.parse_args()
    scenarios = group(records.find(args.results)[1])
    if not {_DRONE, _TANK} <= scenarios.keys():
        parser.error(f"expected the results of '{_DRONE}' and '{_TANK}'")
    args.file.write_bytes(picture(scenarios[_DRONE], scenarios[_TANK]))


if __name__ == "__main__":
    main()
