"""The file that holds an agent."""

from typing import Any, NamedTuple

import numpy as np

from foresee_agent.config import storage
from foresee_agent.control.settings import AgentSettings
from foresee_agent.errors import ConfigError, FormatError

FORMAT_VERSION = 1
_EPISODE = ("z", "last_action", "anchor")


class Checkpoint(NamedTuple):
    settings: AgentSettings
    identity: dict[str, Any]  # what the loading agent must share
    step: int
    z: np.ndarray | None
    last_action: np.ndarray | None
    anchor: np.ndarray | None  # where the tuner last took its derivatives
    learned: dict[str, Any]


def write(path: storage.PathLike, saved: Checkpoint) -> None:
    episode = {key: getattr(saved, key) for key in _EPISODE if getattr(saved, key) is not None}
    meta = {"settings": saved.settings.model_dump(), "identity": saved.identity, "step": saved.step}
    storage.write_atomic(
        path, storage.pack("agent", FORMAT_VERSION, saved.learned | episode, **meta)
    )


def read(path: storage.PathLike) -> Checkpoint:
    header, arrays = storage.unpack(path, "agent", FORMAT_VERSION)
    try:
        settings, identity = AgentSettings.parse(header["settings"]), dict(header["identity"])
        size, n, m = len(identity["parameters"]), identity["states"], identity["inputs"]
        shapes = dict(zip(_EPISODE, [(size,), (m,), (size + n + m + 2,)], strict=True))
        step = int(header["step"])
    except (ConfigError, KeyError, TypeError, ValueError) as error:
        raise FormatError(f"{path}: its header is damaged ({error})") from None
    episode = storage.checked(arrays, {key: shapes[key] for key in shapes if key in arrays}, path)
    return Checkpoint(
        settings,
        identity,
        step,
        episode.get("z"),
        episode.get("last_action"),
        episode.get("anchor"),
        arrays,
    )


def require_match(path: storage.PathLike, saved: dict[str, Any], own: dict[str, Any]) -> None:
    for key, value in own.items():
        found = saved.get(key)
        if key == "prior":
            if np.shape(found) != np.shape(value) or not np.allclose(found, value, 1e-6, 1e-9):  # type: ignore[arg-type]
                raise FormatError(f"{path}: was saved for other prior dynamics than this agent's")
        elif found != value:
            raise FormatError(f"{path}: was saved with {key} = {found}; this agent has {value}")


def require_own_code(path: storage.PathLike, saved: AgentSettings, own: AgentSettings) -> None:
    """A file must not choose which modules are imported."""
    for key in ("policy", "sigma_points"):
        name = getattr(saved, key)
        if ":" in name and name != getattr(own, key):
            raise FormatError(f"{path}: was saved with {key} = '{name}'; build the agent with it")
