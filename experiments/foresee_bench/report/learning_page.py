"""The page of `foresee learn`: the validation, the constants, and forecasts over the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from foresee_agent import Agent, Problem
from foresee_agent.internal import LogForecasts, Validation
from foresee_bench import drawing
from foresee_bench.report.page import Section, render
from foresee_bench.report.tables import Table, number
from foresee_bench.report.validation_figure import STYLES, along_horizon


def _validation(validation: Validation, names: Sequence[str]) -> Table:
    rows = [
        [name, number(float(a)), number(float(b)), f"{c:.0%}", f"{d:.0%}", f"{e:.1f}×"]
        for name, a, b, c, d, e in zip(
            names,
            validation.prior_error[-1],
            validation.error[-1],
            validation.prior_coverage[-1],
            validation.coverage[-1],
            validation.widening,
            strict=True,
        )
    ]
    header = ["state", "prior's error", "learned", "prior's coverage", "learned", "noise widened"]
    note = "Rms errors, and the share inside the 95% interval, on parts of the log that the correction "
    note += "was not fitted to. The prior here has any fitted constants."
    return Table(f"{len(validation.error)} steps ahead", header, rows, note)


def _constants(validation: Validation, guesses: np.ndarray) -> Section:
    fit = validation._fit
    assert fit is not None
    rows = [
        [str(j), *(number(float(v), 5) for v in (guesses[j], fit.values[j], *fit.intervals[j]))]
        for j in np.flatnonzero(fit.fitted)
    ]
    table = Table("With 95% intervals", ["constant", "guess", "fitted", "from", "to"], rows)
    return Section("Constants", [table], {}, [], notes=fit.notes())


def _over_data(forecasts: Sequence[LogForecasts], columns: Any) -> bytes:
    time, y, u, *_ = forecasts[-1]
    time = time - time[0]
    figure, panels = drawing.panels(y.shape[1] + u.shape[1], 1, (8.8, 1.9), sharex=True)
    for j, axes in enumerate(panels[: y.shape[1]]):
        axes.plot(time, y[:, j], ".", color="black", ms=2, label="readings", zorder=3)
        low, high = axes.get_ylim()  # a poor forecast must not squeeze the data
        for (model, (_, colour)), made in zip(STYLES.items(), forecasts, strict=True):
            for k, (rows, mean, sd) in enumerate(zip(*made[3:], strict=True)):
                axes.plot(time[rows], mean[:, j], color=colour, lw=1.2, label=None if k else model)
                if made is forecasts[-1]:
                    band = mean[:, j] - 1.96 * sd[:, j], mean[:, j] + 1.96 * sd[:, j]
                    axes.fill_between(time[rows], *band, color=colour, alpha=0.2, lw=0)
        axes.set(ylabel=columns[0][j], ylim=(low - (high - low) / 8, high + (high - low) / 8))
    for j, axes in enumerate(panels[y.shape[1] :]):
        axes.stairs(u[:, j], time, baseline=None, color="black", lw=0.8)
        axes.set_ylabel(columns[1][j])
    panels[-1].set_xlabel("seconds")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return drawing.png(figure)


def page(
    title: str, agent: Agent, guessed: Problem, forecasts: Sequence[LogForecasts], columns: Any,
    warnings: Sequence[str],
) -> str:  # fmt: skip
    """`forecasts` are the prior's and the learned model's."""
    validation, n = agent.validation, guessed.n
    assert validation is not None
    names = columns[0] if guessed.measurement is None else [f"x{i}" for i in range(n)]
    with drawing.styled():
        over_data = _over_data(forecasts, columns)
        errors = along_horizon(vars(validation), names, "")
    about = [
        "Each forecast is one horizon long, under the logged actions, and knows only the readings before "
        "it. The band is the learned model's 95% interval. The prior has your guesses of the constants. "
        "The model was fitted to these data."
    ]
    kept = [repr(validation).partition(". Held-out")[0] + "."]
    if guessed.measurement is not None:
        kept.append("The states were estimated from the readings, so they depend on the model.")
    said = [f"{text[:1].upper()}{text[1:]}." for text in warnings]
    sections = [Section("Warnings", [], {}, [], notes=said)] * bool(warnings)
    if guessed.constants is not None and validation.constants is not None:
        sections.append(_constants(validation, guessed.constants))
    tables = [_validation(validation, names)]
    sections += [
        Section("Forecasts over the data", [], {"forecasts": over_data}, [], notes=about),
        Section("Validation", tables, {"errors": errors}, [], notes=kept),
    ]
    return render(title, sections)
