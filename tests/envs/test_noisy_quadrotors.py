from contextlib import closing

import numpy as np
import pytest

from foresee_envs import ShakyQuadrotor, TurbulentQuadrotor


@pytest.mark.parametrize("task", [ShakyQuadrotor, TurbulentQuadrotor])
@pytest.mark.parametrize(("x", "z", "thrust"), [(-0.5, 0.6, 0.19), (-0.3, 0.4, 0.07)])
def test_the_prior_declares_the_noise_that_the_plant_has(task, x, z, thrust, x64):
    with closing(task(init_state={"init_x": x, "init_z": z, "init_theta": 0.3}, seed=0)) as env:
        u = np.full(2, thrust)
        mean, cov = env.problem().prior(env.reset()[0], u)[:2]
        draws = np.array([(env.reset(), env.step(u))[1][0] for _ in range(300)])
    sd = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.15, atol=1e-6)
    assert (np.abs(draws.mean(axis=0) - mean) <= 0.25 * sd + 2e-3).all()
