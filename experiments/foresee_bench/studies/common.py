"""What the studies share."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from foresee_bench.episodes import finite_or_none

Table = dict[str, Any]


def table(title: str, rows: list[dict[str, Any]], note: str = "") -> Table:
    plain = [{key: finite_or_none(value) for key, value in row.items()} for row in rows]
    return {"title": title, "rows": plain, "note": note}


def median_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))
