"""Which Python the Makefile sets up, among stand-ins that claim other versions."""

import shutil
import subprocess
import sys

import pytest

from support import ROOT

STAND_IN = """#!/bin/sh
case $1 in
  -c) exec "{python}" -S -c "import platform, sys, types
sys.modules['ensurepip'] = types.ModuleType('ensurepip')
sys.version_info, platform.system, platform.machine = (3, {minor}, 0), lambda: 'Linux', lambda: 'x86_64'
$2" ;;
  -m) echo {minor} > made ;;
esac
"""


@pytest.mark.parametrize(
    ("installed", "named", "chosen"),
    [
        ({"python3": 10, "python3.11": 11}, [], 10),
        ({"python3": 12, "python3.11": None, "python3.10": 10}, [], 10),
        ({"python3": 12, "python3.11": None, ".pyenv/versions/3.11.7/bin/python3": 11}, [], 11),
        ({"python3": 13, "python3.11": None, "python3.12": 12}, [], 13),
        ({"python3": 9, "python3.12": 12}, [], 12),
        ({"python3": 11, "mine": 12}, ["mine"], 12),
        ({"python3": 11, "mine": None}, ["mine"], None),
        ({"python3": 9}, [], None),
    ],
)
def test_a_python_with_a_wheel_is_preferred_and_a_compile_is_announced(
    installed, named, chosen, tmp_path
):
    for name, minor in installed.items():
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shim = "#!/bin/sh\nexit 127"
        path.write_text(STAND_IN.format(python=sys.executable, minor=minor) if minor else shim)
        path.chmod(0o755)
    (tmp_path / "cat").symlink_to(shutil.which("cat"))
    done = subprocess.run(
        [shutil.which("sh"), ROOT / ".ci" / "make-venv", *named],
        cwd=tmp_path, env={"PATH": str(tmp_path), "HOME": str(tmp_path)}, capture_output=True, text=True,
    )  # fmt: skip
    if chosen is None:
        assert done.returncode == 1 and "PYTHON=" in done.stderr
        assert not (tmp_path / "made").exists()
    else:
        assert int((tmp_path / "made").read_text()) == chosen
        assert ("about to compile" in done.stderr) == (chosen >= 12)
