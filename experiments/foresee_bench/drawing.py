"""What the figures share."""

import io
from typing import Any

import matplotlib
import matplotlib.ticker
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from foresee_bench.episodes import ELLIPSE_95

_STYLE: Any = {
    "text.parse_math": False,  # users' names are text
    "font.size": 9, "axes.titlesize": 10, "axes.spines.top": False, "axes.spines.right": False,
    "legend.frameon": False, "axes.formatter.useoffset": False,
}  # fmt: skip


def styled() -> Any:
    return matplotlib.rc_context(_STYLE)


def panels(
    count: int, columns: int, size: tuple[float, float] = (3.4, 2.7), **shared: Any
) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(
        figsize=(max(size[0] * columns, 4.5), size[1] * rows + 0.4), layout="constrained"
    )
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def plain_log(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, which `styled` switches off."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(matplotlib.ticker.NullFormatter())


def ellipse(mean: np.ndarray, cov: np.ndarray, **style: Any) -> Ellipse:
    """The 95% ellipse of a Gaussian in a plane."""
    values, vectors = np.linalg.eigh(np.nan_to_num(cov))
    height, width = 2 * np.sqrt(ELLIPSE_95 * np.maximum(values, 0.0))
    angle = np.degrees(np.arctan2(vectors[1, 1], vectors[0, 1]))
    return Ellipse((mean[0], mean[1]), width, height, angle=angle, **style)


def forbid(axes: Any, scene: dict[str, Any]) -> None:
    """Shade where the state constraints do not hold."""
    xs, ys, margin = scene["xs"], scene["ys"], scene["margin"]
    if margin.min() < 0:
        axes.contourf(xs, ys, margin, [margin.min() - 1, 0], colors=["0.88"])
        axes.contour(xs, ys, margin, [0], colors=["0.4"], linewidths=0.8)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
