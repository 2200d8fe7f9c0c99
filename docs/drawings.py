"""The method's pictures. Their points and curves come from `predict` and from an `Agent`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from foresee_agent import Agent, Constraint, Problem, predict
from foresee_agent.tuning.chance import beta
from foresee_bench import drawing

_BLUE, _ORANGE, _RED = "tab:blue", "tab:orange", "tab:red"
_MATH: dict[str, Any] = {"parse_math": True}


def draw() -> dict[str, bytes]:
    with drawing.styled():
        figures = {"loop.png": _loop(), "ecut.png": _ecut(), "margin.png": _margin()}
        return {name: drawing.png(figure) for name, figure in figures.items()}


def _arrow(axes: Any, start: Any, end: Any, style: str = "-|>", **line: Any) -> None:
    line = {"arrowstyle": style, "shrinkA": 0, "shrinkB": 0, "color": "0.2"} | line
    axes.annotate("", end, start, arrowprops=line)


def _loop() -> Figure:
    figure = Figure(figsize=(8.4, 3.5))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0.2, 4.4))
    axes.set_axis_off()
    axes.add_patch(FancyBboxPatch((3.35, 2.85), 4.2, 1.35, "round,pad=0.05", fc="none", ls="--"))
    axes.text(3.42, 4.0, "tuner", weight="bold")
    for x, y, title, text in [
        (1.9, 3.4, "targets", "trim and\nterminal cost"),
        (4.2, 3.4, "forecast", "EC-UT of the\nclosed loop"),
        (6.7, 3.4, "SQP", "one iteration\nat a time"),
        (9.1, 3.4, "policy", "planned input\nplus feedback"),
        (1.9, 1.9, "model", "prior and\nlearned correction"),
        (5.45, 0.85, "estimator", "state, constants\nand deviations"),
        (9.1, 0.85, "plant", "with its noise\nand sensors"),
    ]:
        colour = "0.9" if title == "plant" else "#dcebf7"
        axes.add_patch(FancyBboxPatch((x - 0.7, y - 0.42), 1.4, 0.84, "round,pad=0.05", fc=colour))
        axes.text(x, y + 0.24, title, ha="center", va="center", weight="bold")
        axes.text(x, y - 0.14, text, ha="center", va="center", size=8.5)
    for start, end, label, at in [
        ((0.1, 3.4), (1.15, 3.4), "reference $r$", (0.6, 3.55)),
        ((0.1, 1.9), (1.15, 1.9), "logs", (0.6, 2.05)),
        ((2.65, 3.4), (3.3, 3.4), r"$u^\ast, V$", (2.98, 3.55)),
        ((4.95, 3.6), (5.95, 3.6), "$J, m$", (5.45, 3.75)),
        ((5.95, 3.2), (4.95, 3.2), r"$\bar u, K$", (5.45, 3.03)),
        ((7.6, 3.4), (8.35, 3.4), r"$\bar u, K$", (7.98, 3.55)),
        ((9.1, 2.93), (9.1, 1.32), "input $u$", (9.52, 2.1)),
        ((8.35, 0.85), (6.2, 0.85), "observation $y$", (7.3, 1.0)),
        ((5.45, 1.32), (5.45, 2.8), r"estimate $\hat z, P$", (6.1, 2.1)),
        ((1.9, 2.37), (1.9, 2.93), r"$f$", (2.05, 2.62)),
    ]:
        _arrow(axes, start, end)
        axes.text(*at, label, ha="center", va="center", **_MATH)
    _arrow(axes, (2.65, 1.9), (4.2, 2.8), connectionstyle="angle,angleA=0,angleB=90")
    _arrow(axes, (1.9, 1.43), (4.7, 0.85), connectionstyle="angle,angleA=90,angleB=0")
    for at in ((3.4, 2.05), (3.4, 1.0)):
        axes.text(*at, r"$f, \Sigma$", ha="center", va="center", **_MATH)
    return figure


def _bending(x: Any) -> Any:
    """A curved map, whose noise grows to the right."""
    mean = jnp.array([1.2 * x[0], 0.9 * x[1] + 0.25 * x[0] ** 2])
    return mean, (0.15 + 0.045 * x[0]) ** 2 * jnp.eye(2)


def _ecut() -> Figure:
    start = _bending, [0.0, 0.0], [0.8, 0.3], 1
    compressed: Any = predict(*start, "ut", keep_points=True)
    expanded: Any = predict(*start, "expansion", keep_points=True).points
    figure, panels = drawing.panels(3, 3, (2.9, 2.3), sharex=True, sharey=True)
    titles = "1. five sigma points", "2. expansion: 25 points", "3. compression: five again"
    sets = compressed.points[0], expanded[1], compressed.points[1]
    for axes, title, (x, weights) in zip(panels, titles, sets, strict=True):
        axes.scatter(*x.T, s=220 * weights, color=_BLUE, zorder=3, lw=0)
        axes.set(title=title, xlim=(-3, 3), ylim=(-1.9, 2.3), xticks=[], yticks=[], aspect="equal")
        axes.spines[:].set_visible(False)
    for x in compressed.points[0].x:
        panels[1].add_patch(drawing.ellipse(*map(np.array, _bending(x)), color=_ORANGE, alpha=0.3))
    panels[2].scatter(*expanded[1].x.T, s=220 * expanded[1].weights, color="0.7", lw=0)
    for axes, k in ((panels[0], 0), (panels[2], 1)):
        spread = compressed.mean[k], compressed.cov[k]
        axes.add_patch(drawing.ellipse(*spread, ec=_BLUE, fill=False))
    return figure


def _margin() -> Figure:
    wall, risk, backoff = 1.0, 0.025, 0.03
    problem = Problem(
        lambda x, u: x + 0.1 * jnp.array([x[1], u[0]]),
        dt=0.1,
        reference=[1.1, 0.0],
        Q=[10.0, 0.1],
        R=0.1,
        input_bounds=([-8.0], [8.0]),
        process_cov=[0.012**2, 0.05**2],
        constraints=[Constraint.linear([1.0, 0.0], upper=wall)],
    )
    agent = Agent(problem, horizon=14, risk=risk, backoff=backoff)
    agent.select_action([0.65, 0.2])
    report: Any = agent.report
    mean, steps = report.mean[:, 0], np.arange(len(report.mean))
    spread = beta("gaussian", risk) * np.sqrt(report.cov[:, 0, 0])
    figure, (axes,) = drawing.panels(1, 1, (7.0, 2.8))
    axes.fill_between(steps, mean - spread, mean + spread, color=_BLUE, alpha=0.25, lw=0)
    axes.plot(steps, mean, ".-", color=_BLUE)
    axes.axhspan(wall, wall + 0.04, color="0.88", lw=0)
    axes.axhline(wall, color=_RED)
    axes.axhline(wall - backoff, color=_RED, ls=":")
    axes.text(0.2, wall + 0.012, "$c < 0$: the constraint fails", **_MATH)
    for k, low, high, label in [
        (3, wall - report.margins[3, 0], wall, "margin $m$"),
        (10, wall - backoff, wall, "back-off $b$"),
        (12, mean[12], mean[12] + spread[12], r"$\beta\sigma$"),
    ]:
        _arrow(axes, (k, low), (k, high), "<->", mutation_scale=7)
        axes.text(k - 0.15, (low + high) / 2, label, ha="right", va="center", **_MATH)
    axes.annotate("mean", (4, mean[4]), (5.2, mean[4] - 0.07), arrowprops={"arrowstyle": "-"})
    axes.set(xlabel="steps ahead", ylabel="position (m)", xlim=(0, 14), ylim=(0.63, wall + 0.04))
    return figure
