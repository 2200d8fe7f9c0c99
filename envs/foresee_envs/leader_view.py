"""A picture of the follower, its field of view and the leader."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Wedge


def picture(trail: np.ndarray, near: float, far: float, half_view: float) -> np.ndarray:
    """An RGB image of the last of the states in `trail`, with the paths that led there."""
    x, y, heading, *leader = trail[-1]
    figure = Figure(figsize=(4.8, 3.2), dpi=100)
    canvas, axes = FigureCanvasAgg(figure), figure.add_axes((0.11, 0.1, 0.86, 0.88))
    edges = np.degrees([heading - half_view, heading + half_view])
    axes.add_patch(Wedge((x, y), far, *edges, width=far - near, color="tab:blue", alpha=0.2, lw=0))
    axes.plot(trail[:, 0], trail[:, 1], color="tab:blue", lw=1)
    axes.plot(trail[:, 3], trail[:, 4], color="tab:red", lw=1)
    axes.plot(x, y, "o", color="tab:blue", label="follower")
    axes.plot(*leader, "o", color="tab:red", label="leader")
    axes.set(xlim=(x - 2.4, x + 3.0), ylim=(y - 1.76, y + 1.76), aspect="equal")
    axes.legend(loc="upper left", frameon=False)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
