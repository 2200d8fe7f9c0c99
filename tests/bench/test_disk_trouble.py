"""What the command says of a full disk and of a damaged cache."""

import json
import os
import subprocess
import sys

import pytest
import yaml

from support import COMMAND, ENV

TASK = {"task": "unicycle", "task_config": {"episode_len_sec": 10}}


@pytest.mark.slow
def test_a_full_disk_stops_a_suite_in_one_line_and_the_same_command_resumes(tmp_path):
    suite = {"scenarios": [TASK], "algorithms": ["controllers:Steady"]}
    (tmp_path / "suite.yaml").write_text(yaml.safe_dump(suite))
    command = [*COMMAND, "bench", tmp_path / "suite.yaml", "--output_dir", tmp_path / "out"]
    limited = ["bash", "-c", 'ulimit -f 2; exec "$@"', "-", *command]
    done = subprocess.run(limited, env=ENV, capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert f"foresee: {tmp_path / 'out'}" in (last := done.stderr.splitlines()[-1])
    assert last.endswith("File too large; the same command resumes")
    assert subprocess.run(command, env=ENV, capture_output=True).returncode == 0
    (stored,) = (tmp_path / "out").rglob("metrics.json")
    assert json.loads(stored.read_text())["error"] is None


def test_a_damaged_cache_is_named_once_and_mended(tmp_path):
    script = """
from foresee_bench import environment, notices
environment.prepare_environment(), notices.install()
import jax
print(jax.jit(lambda x: 2 * x)(1.0) + jax.jit(lambda x: 3 * x)(1.0))
"""
    env = {key: value for key, value in ENV.items() if not key.startswith("JAX_")}

    def notices():
        cached = env | {"FORESEE_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", script], env=cached, capture_output=True, text=True
        )
        assert float(done.stdout) == 5
        return done.stderr.splitlines()

    assert not notices()
    for path in tmp_path.glob("*-cache"):
        os.truncate(path, path.stat().st_size // 2)
    (said,) = notices()
    assert f"the cache in {tmp_path} was damaged" in said and not notices()
