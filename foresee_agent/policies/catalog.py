"""Policies by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from foresee_agent.config.choices import chosen
from foresee_agent.config.plugins import load_object
from foresee_agent.config.schema import Positive, Section
from foresee_agent.errors import ConfigError, under, unknown
from foresee_agent.policies.base import Policy
from foresee_agent.policies.geometric import Geometric, PaperGeometric
from foresee_agent.policies.linear import LinearFeedback
from foresee_agent.problem.problem import Problem
from foresee_agent.targets.regulator import Regulator

Factory = Callable[..., Policy]
PLANNED = "planned"


class _PaperBody(Section):
    mass: Positive = 0.027
    inertia: Positive = 1.4e-5
    arm: Positive = 0.028


def _paper_geometric(problem: Problem, regulator: Regulator, **options: Any) -> Policy:
    with under("policy_config"):
        body = _PaperBody.parse(options)
    return PaperGeometric(problem, body.mass, body.inertia, body.arm)


BUILT_IN: dict[str, Factory] = {
    "linear": LinearFeedback,
    "geometric": Geometric,
    "geometric_paper": _paper_geometric,
}


def find(
    name: str, problem: Problem, options: Mapping[str, Any], parametric: bool = False
) -> Factory | None:
    """The factory `(problem, regulator, **options)` that `name` stands for in this problem, or None
    for `planned`, which has a tuner of its own. If `parametric`, `default` never means that one."""
    default = problem.policies.get("default", PLANNED)
    other = problem.policies.get("parametric", "linear") if default == PLANNED else default
    offered: dict[str, Any] = {"paper": other, **problem.policies, "parametric": other}
    offered["default"] = other if parametric else default
    name = chosen(name, [*offered, *BUILT_IN, PLANNED])
    factory = offered.get(name, name)
    if isinstance(factory, str):
        if factory == PLANNED:
            return None
        if ":" not in factory and factory not in BUILT_IN:
            raise ConfigError(unknown("policy", factory, [PLANNED, *BUILT_IN, *offered]), "policy")
        factory = BUILT_IN.get(factory) or load_object(factory, "policy")
    try:
        inspect.signature(factory).bind(problem, None, **options)
    except TypeError as error:
        message = (
            f"policy '{name}' cannot be built from (problem, regulator, **policy_config): {error}"
        )
        raise ConfigError(message, "policy_config" if options else "policy") from None
    return factory
