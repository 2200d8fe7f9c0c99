"""All that `foresee_bench` takes beyond the public names. None of it is promised to users."""

from foresee_agent.api.log_forecasts import LogForecasts, log_forecasts
from foresee_agent.api.tasks import customise, prior_properties, with_prior
from foresee_agent.backends import elimination, toolchain
from foresee_agent.backends.algebra import apply
from foresee_agent.backends.compiled import Compiled, call, split
from foresee_agent.backends.export import check_target
from foresee_agent.backends.packed import Packed, pack, unpack
from foresee_agent.backends.precision import float64
from foresee_agent.backends.recipes import source_digest
from foresee_agent.config import limits, storage
from foresee_agent.config.choices import as_the_host_reads, chosen
from foresee_agent.config.constraint_specs import Box, ConstraintSpec
from foresee_agent.config.fields import Iterations
from foresee_agent.config.merging import merged, over_defaults
from foresee_agent.config.plugins import load_object
from foresee_agent.config.schema import Integer, Natural, Number, Positive, Section, vector
from foresee_agent.config.settings import (
    MPSC_KEYS,
    PRESETS,
    SHARED_KEYS,
    SOLVER_KEYS,
    AgentSettings,
    FilterSettings,
    FullFilterSettings,
    FullSettings,
    PredictiveSettings,
    ProblemSettings,
    SharedSettings,
    upgraded,
    with_episode_steps,
    with_plain_gp,
    without_adaptation,
    without_hidden_states,
    without_solver_keys,
)
from foresee_agent.config.silence import discarding
from foresee_agent.config.storage import PathLike, WriteError, check_version, write_atomic
from foresee_agent.config.yaml_text import dump_yaml, parse_yaml, read_yaml
from foresee_agent.core.controller import Controller, Inputs, State
from foresee_agent.core.episode import Episode
from foresee_agent.core.observations import APPLIED
from foresee_agent.core.report import Estimate, of_true_state
from foresee_agent.core.setups.base import WARNINGS, Setup, to_solve
from foresee_agent.errors import under, unknown
from foresee_agent.estimation.online import MOVING
from foresee_agent.host import faults, registry
from foresee_agent.host.events import without_events
from foresee_agent.learning import weights
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.observed import state_log
from foresee_agent.learning.progress import sent_to
from foresee_agent.learning.transitions import as_transitions
from foresee_agent.learning.validation import Validation
from foresee_agent.learning.violations import judge, violating
from foresee_agent.learning.weight_search import Try, WeightSearch
from foresee_agent.models.prior import PriorModel
from foresee_agent.prediction.front import predictor
from foresee_agent.prediction.moments import square_root, wrap
from foresee_agent.problem.casadi.from_jax import to_casadi
from foresee_agent.problem.constraints import Firm, Linear
from foresee_agent.problem.costs import final_cost, is_economic, stage_cost
from foresee_agent.problem.gym_env import GymEnv
from foresee_agent.problem.lifting import Lift, Model, nominal_stages, varies
from foresee_agent.problem.preview import Preview
from foresee_agent.problem.problem import refuse_soft, weighted_distance
from foresee_agent.problem.rows import BACKOFF_SHARE, row_moments
from foresee_agent.problem.stage import Stage
from foresee_agent.problem.states import Observe
from foresee_agent.problem.worst import HasWorst, row_names
from foresee_agent.targets.regulator import Linearisation, Regulator
from foresee_agent.targets.schedule import Window
from foresee_agent.targets.steady import SteadyStateSolver
from foresee_agent.targets.table import compute_targets
from foresee_agent.targets.terminal import Targets, trust
from foresee_agent.tuning.chance import even_risk, row_betas, step_beta
from foresee_agent.tuning.parametric.assembly import rows_of
from foresee_agent.tuning.parametric.forecast import ABSENT
from foresee_agent.tuning.planned.backward import backward
from foresee_agent.tuning.planned.direction import Request, direction
from foresee_agent.tuning.planned.forecast import Forecast, forecast
from foresee_agent.tuning.planned.system import System
from foresee_agent.tuning.planned.terminal import tightened
from foresee_agent.tuning.planned.tuner import Planned
from foresee_agent.tuning.planned.warm_start import Point
from foresee_agent.tuning.tuner import Present
