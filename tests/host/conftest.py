from pathlib import Path

import pytest
import safe_control_gym


@pytest.fixture(scope="session")
def examples():
    folder = Path(safe_control_gym.__file__).parents[1] / "examples"
    if not folder.is_dir():
        pytest.skip("the host was installed without its examples")
    return folder
