"""FORESEE: sigma-point prediction and online policy tuning under chance constraints.

The names in `__all__` are the public interface. Submodules are internal.
"""

from foresee_agent.api.agent import Agent
from foresee_agent.api.planner import Plan, Planner
from foresee_agent.api.safety_filter import SafetyFilter
from foresee_agent.api.wrappers.safety_vector_wrapper import SafetyVectorWrapper
from foresee_agent.api.wrappers.safety_wrapper import SafetyWrapper
from foresee_agent.core.report import Report
from foresee_agent.errors import ConfigError, FormatError
from foresee_agent.host.registry import register_controller as _register_controller
from foresee_agent.learning.exploration import collect
from foresee_agent.learning.gp import GaussianProcess
from foresee_agent.learning.log import Log
from foresee_agent.learning.transitions import Transitions
from foresee_agent.policies.base import Context, Parameters
from foresee_agent.policies.cbf import CbfClfQp
from foresee_agent.prediction.front import Prediction, predict
from foresee_agent.prediction.moments import Moments, Points
from foresee_agent.problem.casadi.to_jax import from_casadi
from foresee_agent.problem.constraints import Constraint
from foresee_agent.problem.discretisation import discretise
from foresee_agent.problem.problem import Problem
from foresee_agent.tuning.result import Status

__all__ = [
    "Agent",
    "CbfClfQp",
    "ConfigError",
    "Constraint",
    "Context",
    "FormatError",
    "GaussianProcess",
    "Log",
    "Moments",
    "Parameters",
    "Plan",
    "Planner",
    "Points",
    "Prediction",
    "Problem",
    "Report",
    "SafetyFilter",
    "SafetyVectorWrapper",
    "SafetyWrapper",
    "Status",
    "Transitions",
    "collect",
    "discretise",
    "from_casadi",
    "predict",
]

_register_controller()
