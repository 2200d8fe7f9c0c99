"""The prediction study's figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from foresee_bench import drawing

_HORIZONS = (1, 2, 3, 6, 10)


def draw(
    variant: str, truth: np.ndarray, cloud: Any, trials: Sequence[Any]
) -> list[tuple[str, bytes]]:
    colours = {method: f"C{i}" for i, method in enumerate(dict.fromkeys(t.method for t in trials))}
    largest = {t.method: t for t in sorted(trials, key=lambda t: t.points)}
    sampled = [t for t in trials if t.method == "Monte Carlo"]
    rival = min(sampled, key=lambda t: abs(t.points - largest["mixture"].points))
    with drawing.styled():
        return [
            ("1-clouds", _clouds(variant, cloud, largest, colours)),
            ("2-moments", _moments(variant, truth, {**largest, "Monte Carlo": rival}, colours)),
            ("3-error", _errors(variant, trials, colours)),
        ]


def _clouds(variant: str, cloud: Any, trials: dict[str, Any], colours: dict[str, str]) -> bytes:
    figure, panels = drawing.panels(len(_HORIZONS), 5, (2.3, 2.4))
    for axes, k in zip(panels, _HORIZONS, strict=True):
        axes.plot(*cloud.points[k].x.T, ".", color="0.75", ms=2, label="Monte Carlo")
        axes.autoscale_view()
        axes.set(
            xlim=axes.get_xlim(), ylim=axes.get_ylim(), title=f"{variant}, step {k}", xlabel="x1"
        )
        x, weights = trials["mixture"].first.points[k]
        axes.scatter(
            *x.T,
            s=8 * weights * len(weights) ** 0.7,
            color=colours["mixture"],
            lw=0,
            zorder=3,
            label="mixture, sized by weight",
        )
        for method, marker in (("EC-UT", "o"), ("EC-GenUT", "x")):
            x = trials[method].first.points[k].x
            axes.plot(*x.T, marker, color=colours[method], ms=5, mfc="none", zorder=4, label=method)
        for method in ("linearised Gaussian", "mean-only Gaussian"):
            p = trials[method].first
            axes.add_patch(
                drawing.ellipse(
                    p.mean[k], p.cov[k], ec=colours[method], fill=False, zorder=3, label=method
                )
            )
    panels[0].set_ylabel("x2")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return drawing.png(figure)


def _moments(
    variant: str, truth: np.ndarray, trials: dict[str, Any], colours: dict[str, str]
) -> bytes:
    figure, panels = drawing.panels(8, 4, (2.8, 2.2))
    steps = np.arange(1, len(truth) + 1)
    for index, axes in enumerate(panels):
        state, kind = divmod(index, 4)
        axes.plot(steps, truth[:, kind, state], color="black", lw=2.2, label="truth")
        for method, trial in trials.items():
            values = trial.moments[:, :, kind, state]
            middle, spread = values.mean(axis=0), 2 * values.std(axis=0)
            if len(values) > 1:
                label = f"{method}, {trial.points} samples: 2 sd of {len(values)} runs"
                axes.fill_between(
                    steps,
                    middle - spread,
                    middle + spread,
                    color=colours[method],
                    alpha=0.3,
                    lw=0,
                    label=label,
                )
            else:
                axes.plot(steps[: len(middle)], middle, color=colours[method], lw=1, label=method)
        # Keep to the truth's neighbourhood; some methods leave it by orders of magnitude.
        low, high = truth[:, kind, state].min(), truth[:, kind, state].max()
        room = max(
            high - low, 0.5 * abs(high), 0.5 * (kind > 1), truth[:, 1, state].max() * (kind < 2)
        )
        shown = axes.get_ylim()
        name = ("mean", "standard deviation", "skewness", "kurtosis")[kind]
        axes.set(
            ylim=(max(shown[0], low - 2 * room), min(shown[1], high + 2 * room)),
            xlabel="step",
            title=f"{variant}: {name} of x{state + 1}",
        )
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return drawing.png(figure)


def _errors(variant: str, trials: Sequence[Any], colours: dict[str, str]) -> bytes:
    figure, (axes,) = drawing.panels(1, 1, (7.0, 3.0))
    for method, colour in colours.items():
        own = [t for t in trials if t.method == method]
        axes.loglog(
            [1e3 * t.seconds for t in own], [t.error for t in own], "o-", color=colour, label=method
        )
        for t in own if len(own) > 1 else ():
            axes.annotate(
                f"{t.points:,}",
                (1e3 * t.seconds, t.error),
                xytext=(4, 4),
                textcoords="offset points",
                fontsize=7,
            )
    drawing.plain_log(axes.xaxis)
    drawing.plain_log(axes.yaxis)
    axes.set(xlabel="time (ms)", ylabel="error (true standard deviations)", title=variant)
    figure.legend(loc="outside right center")
    return drawing.png(figure)
