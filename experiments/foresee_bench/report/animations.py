"""Flights as GIFs: through a task's own picture, or side by side through turbulence."""

import io
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from PIL import Image

from foresee_bench import drawing
from foresee_bench.report.leaderboard import Entry
from foresee_envs import TASKS
from foresee_envs.noisy_quadrotors import Turbulence, TurbulentQuadrotor

_FRAMES, _EPISODES = 40, 200


def animation(entries: Sequence[Entry]) -> bytes | None:
    """Each entry must have an episode. Most tasks have no animation."""
    run = entries[0].first_flown()
    task: Any = TASKS.get(run.config["task"])
    with drawing.styled():
        if hasattr(task, "picture"):
            states = next(run.arrays())["state"]
            stride = max(len(states) // _FRAMES, 1)
            frames = [task.picture(states[: k + 1]) for k in range(0, len(states), stride)]
        elif task is TurbulentQuadrotor and len(entries) > 1:
            ours = min(entries, key=lambda entry: entry.runs[0].config["algo"] != "foresee")
            frames, stride = _side_by_side([ours, next(e for e in entries if e is not ours)])
        else:
            return None
    return _gif(frames, stride * float(run.scene()["dt"]))


def _gif(frames: list[np.ndarray], seconds_a_frame: float) -> bytes:
    # With one palette and no dithering, a frame stores only what has moved.
    sample = np.vstack(frames[:: max(len(frames) // 4, 1)])
    palette = Image.fromarray(sample).quantize(64, Image.Quantize.FASTOCTREE)
    first, *rest = (
        Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in frames
    )
    slowed = float(np.clip(4000 * seconds_a_frame, 40, 160))  # in ms
    durations = [slowed] * len(rest) + [2000]
    buffer = io.BytesIO()
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return buffer.getvalue()


class _Swarm:
    """One panel: every episode of one entry at once, and what the first of them predicts."""

    def __init__(self, axes: Any, entry: Entry, plane: list[int], colour: str) -> None:
        episodes = list(itertools.islice(entry.arrays(), _EPISODES))
        self.steps = max(len(e["reward"]) for e in episodes)

        def held(rows: np.ndarray) -> np.ndarray:  # an episode that ended early stays there
            return rows[np.minimum(np.arange(self.steps + 1), len(rows) - 1)]

        self.paths = np.array([held(e["state"][:, plane]) for e in episodes])
        self._broke = np.array([held(np.r_[0, e["violation"].cumsum()]) > 0 for e in episodes])
        self._spent = np.mean([held(np.r_[0, -e["reward"].cumsum()]) for e in episodes], axis=0)
        self._ended = np.array(
            [e["steps"] if e["failure"] else np.inf for e in entry.episodes().values()]
        )[:_EPISODES]
        self._axes, self._colour, self._first = axes, colour, episodes[0]
        self._moving: list[Any] = []

    def show(self, k: int) -> None:
        k = min(k, self.steps)
        axes, broke = self._axes, self._broke[:, k]
        for artist in self._moving:
            artist.remove()
        trails = LineCollection(
            list(self.paths[:, : k + 1]), colors=self._colour, lw=0.5, alpha=0.25
        )
        tally = f"mean cost {self._spent[k]:.1f}\n{broke.sum()} of {len(broke)} have violated"
        if ended := np.sum(self._ended <= k):
            tally += f"\n{ended} ended early"
        self._moving = [
            axes.add_collection(trails, autolim=False),
            *axes.plot(*self.paths[~broke, k].T, ".", color=self._colour, ms=3),
            *axes.plot(*self.paths[broke, k].T, "x", color="tab:red", ms=5, zorder=5),
            axes.text(0.03, 0.97, tally, transform=axes.transAxes, va="top"),
        ]
        if k < len(self._first.get("predicted_mean", ())):
            ahead = (self._first[key][k, ::2] for key in ("predicted_mean", "predicted_cov"))
            self._moving += [
                axes.add_patch(drawing.ellipse(mean, cov, ec="0.15", lw=0.7, fill=False, zorder=4))
                for mean, cov in zip(*ahead, strict=True)
            ]


def _side_by_side(entries: Sequence[Entry]) -> tuple[list[np.ndarray], int]:
    run = entries[0].first_flown()
    scene, plane = run.scene(), run.metrics["position"]
    figure, panels = drawing.panels(len(entries), 2, (4.0, 3.2), sharex=True, sharey=True)
    swarms = [
        _Swarm(axes, entry, plane, f"C{i}")
        for i, (axes, entry) in enumerate(zip(panels, entries, strict=True))
    ]
    points = np.vstack([swarm.paths.reshape(-1, 2) for swarm in swarms])
    low, high = np.percentile(points, [0.2, 99.8], axis=0) + np.array([[-0.1], [0.15]])
    xs, zs = np.meshgrid(*np.linspace(low, high, 120).T)
    gusts = Turbulence.parse(run.config["task_config"]["turbulence"])
    strength = gusts.strength([xs, None, zs], np.exp)
    for axes, entry in zip(panels, entries, strict=True):
        if gusts.peak:
            levels = gusts.calm + gusts.peak * np.array([0.1, 0.4, 0.7, 1.0])
            axes.contourf(xs, zs, strength, levels, colors=["#f3ecfa", "#e4d5f3", "#d2bbeb"])
            beside = np.add(gusts.centre, [1.2 * gusts.radius, -1.2 * gusts.radius])
            axes.text(*beside, "gusts", color="#6b3fa0", ha="center", clip_on=True)
        drawing.forbid(axes, scene)
        axes.plot(*scene["reference"][-1, plane], "*", color="tab:green", ms=11, zorder=6)
        axes.set(
            title=entry.label, xlabel="x (m)", aspect="equal",
            xlim=(low[0], high[0]), ylim=(low[1], high[1]),
        )  # fmt: skip
    panels[0].set_ylabel("z (m)")
    canvas, steps = FigureCanvasAgg(figure), max(swarm.steps for swarm in swarms)
    figure.set_layout_engine(None)  # which clips the titles of axes of equal aspect
    figure.subplots_adjust(0.07, 0.13, 0.99, 0.92, wspace=0.04)
    frames, stride = [], max(steps // _FRAMES, 1)
    for k in [*range(0, steps, stride), steps]:
        for swarm in swarms:
            swarm.show(k)
        canvas.draw()
        frames.append(np.array(canvas.buffer_rgba())[..., :3])
    return frames, stride
