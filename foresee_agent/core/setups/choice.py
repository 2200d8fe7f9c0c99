"""Which tuner an agent gets."""

from typing import Any

from foresee_agent.config.settings import AgentSettings
from foresee_agent.core.setups.base import Models, Setup
from foresee_agent.core.setups.paper import PaperSetup
from foresee_agent.core.setups.parametric import ParametricSetup
from foresee_agent.core.setups.planned import PlannedSetup
from foresee_agent.policies import catalog
from foresee_agent.policies.base import Policy
from foresee_agent.prediction.rules import Rule
from foresee_agent.tuning.planned.system import Design


def agent_setup(
    models: Models, s: AgentSettings, rule: Rule, policy: Policy | None = None
) -> Setup:
    """The policy is checked against the problem now, so that a mistake shows before long work."""
    # These keys only have a meaning for a policy with parameters of its own.
    foreign = s.policy_config.keys() - Design.model_fields.keys()
    parametric = s.update != "sqp" or s.knots is not None or bool(foreign)
    factory: Any = lambda *_, **__: policy  # noqa: E731
    if policy is None:
        factory = catalog.find(s.policy, models.problem, s.policy_config, parametric)
    if factory is None:
        return PlannedSetup(models, s, rule)
    return (PaperSetup if s.update == "paper" else ParametricSetup)(models, s, rule, factory)
