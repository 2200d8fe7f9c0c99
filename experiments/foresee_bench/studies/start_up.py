"""A new process that gets a controller ready, flies once, and prints what that took."""

import json
import sys
import time
from contextlib import ExitStack

from foresee_bench import episodes, provenance, runner

if __name__ == "__main__":
    launched, imported = float(sys.argv[1]), time.time()
    with ExitStack() as stack:
        plant, controller, seconds = runner.prepare(json.load(sys.stdin), stack)
        ready = time.time()
        episodes.fly(plant, controller, 0)
    stages = {
        f"{key.removesuffix('_seconds')} s": round(value, 2) for key, value in seconds.items()
    }
    totals = {"ready s": ready - launched, "peak MB": provenance.peak_memory_mb()}
    print(json.dumps({"import s": imported - launched, **stages, **totals}))
