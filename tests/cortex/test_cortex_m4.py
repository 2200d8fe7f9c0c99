"""The wall study's controller on an emulated Cortex-M4F. `make test-cortex` prints its figures."""

import re
import statistics

import pytest

from exported import make
from foresee_agent import Agent
from support import cart, foresee

KB = 1024


@pytest.mark.parametrize(("tune_every", "median_limit"), [(1, 5e6), ("auto", 1e6)])
def test_the_wall_controller_fits_a_bare_stm32f405(tmp_path, tune_every, median_limit):
    flags = "--algo", "foresee", "--task", "planar_quadrotor", "--precision", "float32"
    setting = "--kv_overrides", f"algo_config.tune_every={tune_every}"
    assert foresee("export", *flags, *setting, "--output_dir", tmp_path) == 0
    done = make(tmp_path, "check-m4")
    said = done.stdout + done.stderr
    assert done.returncode == 0 and "passed" in said and "ignore" not in said, said

    # The whole image counts, with libm, printf and the recorded episode.
    text, data, bss = map(int, re.search(r"(\d+)\s+(\d+)\s+(\d+).*replay-m4", said).groups())
    stack = int(re.search(r"stack: (\d+)", said)[1])
    first, *later = map(int, re.findall(r"(\d+) instructions", said))
    prepared = statistics.median(map(int, re.findall(r"prepared step \d+ takes (\d+)", said)))
    print(f"\ntune_every {tune_every}")
    print(f"flash {(text + data) / KB:.0f} KB, RAM {(data + bss + stack) / KB:.0f} KB")
    print(f"instructions: first step {first}, median {statistics.median(later)}, most {max(later)}")
    print(f"after a prepare, the median step takes {prepared}")
    print(re.search(r"\d+ steps: .*", said)[0])
    print(*re.findall(r".*limit.*", said), sep="\n")
    assert text + data <= 360 * KB and data + bss + stack <= 82 * KB
    assert statistics.median(later) < median_limit and prepared < 1e6 and first < 70e6
    assert int(re.search(r"the first step takes (\d+)", said)[1]) < first / 2


def test_a_controller_too_large_for_it_runs_on_the_large_board(tmp_path):
    Agent(cart(), horizon=250, first_iterations=3, iterations=1).export(
        tmp_path, "float32", [[0, 0]]
    )
    assert "does not fit in RAM" in (done := make(tmp_path, "check-m4")).stderr and done.returncode
    done = make(tmp_path, "check-m4-large")
    said = done.stdout + done.stderr
    assert done.returncode == 0 and "passed" in said and "ignore" not in said, said
