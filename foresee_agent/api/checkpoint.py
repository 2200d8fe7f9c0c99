"""The file that holds an agent, or a safety filter."""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent.api import stored
from foresee_agent.config import storage
from foresee_agent.config.schema import Section
from foresee_agent.config.settings import (
    AgentSettings,
    FilterSettings,
    upgraded,
    without_adaptation,
    without_hidden_states,
)
from foresee_agent.errors import ConfigError, FormatError

FORMAT_VERSION = 6
_ADAPTATION_SINCE = 4  # for both kinds


class Kind(NamedTuple):
    name: str
    version: int
    settings: type[Section]
    estimator_since: int  # the first version with an estimator and a memory


AGENT = Kind("agent", FORMAT_VERSION, AgentSettings, estimator_since=3)
FILTER = Kind("filter", 6, FilterSettings, estimator_since=2)


class Checkpoint(NamedTuple):
    settings: Any
    identity: dict[str, Any]  # what the loading agent must share
    step: int
    arrays: dict[str, Any]  # the model's and the episode's
    version: int = FORMAT_VERSION


def write(path: storage.PathLike, saved: Checkpoint, kind: Kind = AGENT) -> None:
    meta = {
        "settings": saved.settings.model_dump(exclude={"backend"}),
        "identity": saved.identity,
        "step": saved.step,
    }
    storage.write_atomic(path, storage.pack(kind.name, kind.version, saved.arrays, **meta))


def read(path: storage.PathLike, kind: Kind = AGENT) -> Checkpoint:
    header, arrays = storage.unpack(path, kind.name, kind.version)
    try:
        given = dict(header["settings"])
        earlier = header["format_version"] < kind.estimator_since
        if kind is AGENT and header["format_version"] < 2:
            given = upgraded(given)
        if header["format_version"] < _ADAPTATION_SINCE:
            given = without_adaptation(given)
        settings = kind.settings.parse(without_hidden_states(given) if earlier else given)
        identity, step = dict(header["identity"]), int(header["step"])
        shapes = {"last_action": (identity["inputs"],)} if "last_action" in arrays else {}
    except (ConfigError, KeyError, TypeError, ValueError) as error:
        raise FormatError(f"{path}: its header is damaged ({error})") from None
    floats = {
        key: a.shape
        for key, a in arrays.items()
        if not key.endswith("kernel") and key != "constants"
    }
    storage.checked(arrays, floats | shapes, path)
    if earlier:
        arrays = stored.upgraded(arrays, path)
    return Checkpoint(settings, identity, step, arrays, header["format_version"])


def require_match(path: storage.PathLike, saved: dict[str, Any], expected: dict[str, Any]) -> None:
    for key, value in expected.items():
        in_file = saved.get(key)
        if key == "prior":
            if np.shape(in_file) != np.shape(value) or not np.allclose(in_file, value, 1e-6, 1e-9):  # type: ignore[arg-type]
                raise FormatError(f"{path}: was saved for other prior dynamics than this agent's")
        elif in_file != value:
            shown = f"{key} = {in_file!s:.200}; this agent has {value!s:.200}"
            raise FormatError(f"{path}: was saved with {shown}")


def require_own_code(path: storage.PathLike, saved: Section, expected: Section) -> None:
    """A file must not choose which modules are imported."""
    for key in ("policy", "sigma_points"):
        name = getattr(saved, key, "")
        if ":" in name and name != getattr(expected, key):
            raise FormatError(f"{path}: was saved with {key} = '{name}'; build the agent with it")
