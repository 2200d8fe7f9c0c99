"""Ordinary configs over the wall study, each of which tests one way of reading the env."""

import pytest

from promise import SCENARIOS, assert_kept


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_agent_keeps_its_promise(scenario):
    assert_kept("foresee", "planar_quadrotor", scenario)


def test_the_gp_mpc_keeps_a_joint_limit_while_it_learns_in_flight():
    assert_kept(
        "cautious_mpc", "planar_quadrotor", "joint_limit", solver="rti", online_learning=True
    )
