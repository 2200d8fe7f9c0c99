"""Cost against realised risk, for one scenario."""

from collections.abc import Sequence

import numpy as np

from foresee_bench import drawing
from foresee_bench.report.summary import Verdict

_TICKS = np.array([0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.7, 1])
_MARKERS = "osD^vP*X"


def cost_against_risk(verdict: Verdict, order: Sequence[str]) -> bytes | None:
    """Nothing where there is no trade to show. `order` gives the colours of the other figures."""
    shown = [
        s
        for s in verdict.safe + verdict.unsafe
        if s.excess.value is not None and s.row["episodes"] > 1
    ]
    if len(shown) < 2 or not any(s.row["realised_risk"] for s in shown):
        return None
    with drawing.styled():
        figure, (axes,) = drawing.panels(1, 1, (4.5, 2.7 + 0.2 * (len(shown) // 2)))
        for s in shown:
            i, x, y = order.index(s.name), s.row["realised_risk"], s.excess.value or 0.0
            across = [[x - s.row["realised_risk_low"]], [s.row["realised_risk_high"] - x]]
            axes.errorbar(
                x, y, xerr=across, yerr=None if s.excess.high is None else s.excess.high - y,
                color=f"C{i}", marker=_MARKERS[i % len(_MARKERS)], mfc=None if s.safe else "white",
                ls="", elinewidth=1, clip_on=False, zorder=3,
            )  # fmt: skip
        marks, names = list(axes.containers), [s.name for s in shown]
        promises = {s.row["promised_risk"] for s in shown} - {None}
        if lines := [axes.axvline(risk, color="0.3", ls=":", lw=1) for risk in promises]:
            marks, names = [*marks, lines[0]], [*names, "promised"]
        widest = min(1.05 * max(*promises, *(s.row["realised_risk_high"] for s in shown)), 1.0)
        # A root scale has room both for a kept promise and for a badly broken one.
        axes.set_xscale("function", functions=(lambda v: np.sign(v) * np.abs(v) ** 0.5, np.square))
        ticks = _TICKS[widest >= _TICKS]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.axhline(0, color="0.85", lw=0.8, zorder=0)
        axes.set(
            xlim=(0, widest),
            title=verdict.scenario,
            xlabel="realised risk (worst step's rate)",
            ylabel=f"cost, less that of\n{shown[0].name}",
        )
        figure.legend(marks, names, loc="outside lower center", ncols=2)
        return drawing.png(figure)
