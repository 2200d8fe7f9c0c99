import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

from foresee_agent import Agent, ConfigError, Constraint, Problem
from foresee_agent.problem.boundaries import boundaries
from support import cart, cart_step, drive


def lines(axes, label):
    return [np.array(line.get_data()) for line in axes.lines if line.get_label() == label]


@pytest.fixture(scope="module")
def agent():
    return Agent(cart(constraints=[Constraint(lambda x: 1.02 - x[0], name="$wall_")]))


def test_it_draws_the_report_with_the_bounds_and_the_reference(agent, tmp_path):
    agent.reset()
    action, report = agent.select_action([0.5, 1.2]), agent.report
    position, speed, force, margin = agent.plot(tmp_path / "a.png").axes
    assert Image.open(tmp_path / "a.png").format == "PNG" and not pyplot.get_fignums()
    for i, axes in enumerate((position, speed)):
        np.testing.assert_allclose(lines(axes, "mean")[0], [0.1 * np.arange(11), report.mean[:, i]])
        band = axes.collections[0].get_paths()[0].vertices
        ends = report.mean[-1, i] + 1.96 * np.sqrt(report.cov[-1, i, i]) * np.array([-1, 1])
        at_end = band[band[:, 0] == 1.0, 1]
        np.testing.assert_allclose([at_end.min(), at_end.max()], ends, atol=1e-5)
    assert (lines(position, "reference")[0][1] == 1).all() and not lines(speed, "bound")
    np.testing.assert_allclose(lines(position, "bound")[0][1], 1.02)
    assert [set(line[1]) for line in lines(force, "bound")] == [{-2}, {2}]
    inputs = lines(force, "mean")[0][1]
    assert inputs[0] == pytest.approx(action[0])
    np.testing.assert_allclose(np.diff(report.mean[:, 1]) / 0.1, inputs[:-1], atol=0.05)
    assert margin.get_title() == "margin of $wall_"
    assert np.nanmin(margin.lines[0].get_ydata()) == report.worst.size


def test_it_keeps_the_goal_and_the_bound_of_its_step(agent, tmp_path):
    agent.reset()
    path = np.c_[np.linspace(0.8, 0.9, 30), np.zeros(30)]
    agent.select_action([0.8, 0.0], {"reference": path})
    drive(agent, [0.8, 0.0], 3)
    problem, agent.problem = agent.problem, agent.problem.replace(reference=[0.0, 0.0])
    figure = agent.plot(tmp_path / "a.svg", states={0: "x, $m"}, inputs=[])
    agent.problem = problem
    assert [axes.get_title() for axes in figure.axes] == ["x, $m", "margin of $wall_"]
    np.testing.assert_allclose(lines(figure.axes[0], "reference")[0][1], path[3:14, 0])
    assert figure.get_suptitle() == "Step 3: feasible"


def test_a_far_bound_is_named_and_not_drawn(agent):
    agent.reset()
    agent.select_action([-50.0, 0.0], {"reference": [-50.0, 0.0]})
    figure = agent.plot()
    assert pyplot.get_fignums() == [figure.number]
    pyplot.close(figure)
    position = figure.axes[0]
    assert position.get_ylim()[1] < -49 and position.texts[0].get_text() == "↑ bound at 1.02"


def test_mistakes_are_named_and_leave_no_file(agent, tmp_path):
    agent.reset()
    with pytest.raises(RuntimeError, match="call select_action first"):
        agent.plot()
    agent.select_action([0.0, 0.0])
    with pytest.raises(ConfigError, match=r"states.*from 0 to 1"):
        agent.plot(states=[2])
    with pytest.raises(ValueError, match="docx"):
        agent.plot(tmp_path / "a.docx")
    assert not list(tmp_path.iterdir()) and not pyplot.get_fignums()


def test_boundaries_against_closed_forms():
    constraints = [
        Constraint(lambda x: x @ x, lower=1.0),  # outside the unit circle
        Constraint(lambda x, t, constants: constants[0] + t - x[0]),
        Constraint.linear([0, 1], upper=0.75, during=(1, 1)),
        Constraint.linear([0, 1], 0.3, 0.3, at_end=True),
        Constraint(lambda x, u: 6 - x[0] * u[0]),
    ]
    problem = cart(constraints=constraints, constants=[0.0])
    states, stages = np.tile([2.0, 0.6], (3, 1)), np.array([[0, 2.5], [1, 2.5], [2, -0.5]])
    moves = boundaries(problem, states, np.ones((3, 1)), stages)
    bounds = np.c_[states, np.ones(3)][..., None] + moves
    np.testing.assert_allclose(bounds[:, 0], [[0.8, 2.5], [0.8, 3.5], [0.8, 1.5]])
    np.testing.assert_allclose(bounds[:, 1], [[np.nan] * 2, [np.nan, 0.75], [0.3, 0.3]])
    np.testing.assert_allclose(bounds[:, 2], [[np.nan, 3]] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"stride": 2, "tune_every": "auto"}, {"policy": "linear"}, {"policy": "linear", "update": "paper"}],
    ids=str,
)  # fmt: skip
def test_under_a_delay_an_estimator_and_an_uncertain_bound(settings, tmp_path):
    wall = Constraint(lambda x, constants: constants[0] - x[0])
    sensor = {"measurement": lambda x: x[:1], "observation_cov": 1e-4, "initial_cov": 0.01}
    problem = cart(constraints=[wall], constants=[1.1], constants_cov=1e-4, delay=2, **sensor)
    agent = Agent(problem.replace(initial_state=[0.8, 0], input_change_weight=0.1), **settings)
    for _ in range(3):
        action = agent.select_action([0.8])
    position, _, force, *_ = agent.plot(tmp_path / "a.png").axes
    np.testing.assert_allclose(lines(position, "mean")[0][1], agent.report.mean[:, 0])
    np.testing.assert_allclose(lines(position, "bound")[0][1], agent.estimate.constants[0])
    np.testing.assert_allclose(lines(force, "mean")[0][:, 0], [0.2, action[0]], atol=1e-6)


@pytest.mark.slow
def test_an_angle_is_drawn_without_jumps_and_a_failed_model_is_said(tmp_path):
    def turning(x, u):
        return cart_step(x, u) + 1e-9 * jnp.sqrt(9 - x[1])

    given = {"dt": 0.1, "reference": [-3.0, 0], "input_bounds": ([-2], [2]), "Q": [1, 0]}
    agent = Agent(Problem(turning, angles=[0], R=0.01, **given))
    agent.select_action([3.0, 0.5])
    angle, speed, _ = agent.plot(tmp_path / "a.png").axes
    assert (np.abs(lines(angle, "mean")[0][1] - 3.2) < 0.3).all() and not lines(speed, "reference")
    np.testing.assert_allclose(lines(angle, "reference")[0][1], 2 * np.pi - 3)
    agent.select_action([3.0, 50.0])
    assert "model_failed" in agent.plot(tmp_path / "a.png").get_suptitle()
