"""The wall study's controller on an emulated Cortex-M4F. `make test-cortex` prints its figures."""

import re
import statistics

from exported import make
from foresee_agent import Agent
from support import cart, foresee

KB = 1024


def test_the_wall_controller_takes_under_half_of_a_bare_stm32f405(tmp_path):
    flags = "--algo", "foresee", "--task", "planar_quadrotor", "--precision", "float32"
    assert foresee("export", *flags, "--output_dir", tmp_path) == 0
    done = make(tmp_path, "check-m4")
    said = done.stdout + done.stderr
    assert done.returncode == 0 and "passed" in said and "ignore" not in said, said

    # The whole image counts, with libm, printf and the recorded episode.
    text, data, bss = map(int, re.search(r"(\d+)\s+(\d+)\s+(\d+).*replay-m4", said).groups())
    stack = int(re.search(r"stack: (\d+)", said)[1])
    first, *later = map(int, re.findall(r"(\d+) instructions", said))
    print(f"\nflash {(text + data) / KB:.0f} KB, RAM {(data + bss + stack) / KB:.0f} KB")
    print(f"instructions: first step {first}, median {statistics.median(later)}, most {max(later)}")
    print(re.search(r"\d+ steps: .*", said)[0])
    print(*re.findall(r".*limit.*", said), sep="\n")
    assert text + data <= 320 * KB and data + bss + stack <= 74 * KB
    assert statistics.median(later) < 5e6 and first < 8 * statistics.median(later)
    assert int(re.search(r"the first step takes (\d+)", said)[1]) < first / 2


def test_a_controller_too_large_for_it_runs_on_the_large_board(tmp_path):
    Agent(cart(), horizon=250, first_iterations=3, iterations=1).export(
        tmp_path, "float32", [[0, 0]]
    )
    assert "does not fit in RAM" in (done := make(tmp_path, "check-m4")).stderr and done.returncode
    done = make(tmp_path, "check-m4-large")
    said = done.stdout + done.stderr
    assert done.returncode == 0 and "passed" in said and "ignore" not in said, said
