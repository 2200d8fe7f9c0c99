"""The files that came with fitted constants open whole."""

import json

import numpy as np
import pytest

from foresee_agent import Agent, GaussianProcess, SafetyFilter
from released import guessed_cart
from support import FIXTURES

STORED = FIXTURES / "with_constants"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["agent", "filter", "gp"])
def test_it_has_the_constants_and_forecasts_as_it_did(name):
    then, path = json.loads((STORED / "says.json").read_text()), STORED / f"{name}.npz"
    if name == "gp":
        loaded = Agent(guessed_cart(), model=GaussianProcess.load(path))
    else:
        (loaded := (Agent if name == "agent" else SafetyFilter)(guessed_cart())).load(path)
    np.testing.assert_allclose(loaded.problem.constants, then["constants"], rtol=1e-12)
    np.testing.assert_allclose(loaded.validation.constants_cov, then["constants_cov"], rtol=1e-12)
    ahead = loaded.forecast([0.0, 0.5], np.ones(5))
    np.testing.assert_allclose(ahead.mean, then["mean"], atol=1e-4)
    np.testing.assert_allclose(ahead.cov, then["cov"], atol=1e-5)
