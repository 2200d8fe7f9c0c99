"""From files, K=V pairs and flags to one checked, fully resolved run config."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from foresee_agent import ConfigError
from foresee_agent.internal import (
    PRESETS,
    SHARED_KEYS,
    Integer,
    Natural,
    PathLike,
    Section,
    check_version,
    chosen,
    limits,
    merged,
    over_defaults,
    parse_yaml,
    read_yaml,
    registry,
    under,
    upgraded,
    with_plain_gp,
    without_adaptation,
    without_hidden_states,
)
from foresee_bench import algorithms, filters, plants
from foresee_bench.host_algorithms import HOST_ALGORITHMS
from foresee_envs import TASKS

FORMAT_VERSION = 5
Episodes = Annotated[Integer, Field(ge=1, le=limits.EPISODES)]
Seed = Annotated[Natural, Field(lt=2**32)]


def _no_restore(folder: Any) -> None:
    if folder is not None:
        raise ConfigError("is not supported; to repeat a run, pass its config.yaml to --overrides")


class RunSettings(Section):
    format_version: Integer | None = None
    algo: str
    task: str
    seed: Seed | None = None
    episodes: Episodes = 1
    task_config: dict[str, Any] = Field(default_factory=dict)
    algo_config: dict[str, Any] = Field(default_factory=dict)
    safety_filter: str | None = None
    sf_config: dict[str, Any] = Field(default_factory=dict)
    algo_checkpoint: str | None = None
    sf_checkpoint: str | None = None
    # The host's files may carry these; they have no effect here.
    tag: str | None = None
    use_gpu: bool = False
    output_dir: str | None = None
    device: str | None = None
    hpo_config: dict[str, Any] | None = None
    restore: Annotated[None, BeforeValidator(_no_restore)] = None


class Layer(NamedTuple):
    source: str
    values: dict[str, Any]


def file_layer(path: PathLike) -> Layer:
    values = read_yaml(path)
    if values.get("format_version") is not None:
        check_version(path, values["format_version"], FORMAT_VERSION)
        own = values.get("algo_config")
        if values["format_version"] < 2 and isinstance(own, dict):
            if values.get("algo") in [*PRESETS]:
                values["algo_config"] = upgraded(own)
            elif values.get("algo") == "cautious_mpc":
                values["algo_config"] = with_plain_gp(own)
        ours = {
            "algo_config": values.get("algo") in [*algorithms.BUILT_IN],
            "sf_config": values.get("safety_filter") == filters.OURS,
        }
        for key in filter(ours.get, ours):
            for since, earlier in ((4, without_hidden_states), (5, without_adaptation)):
                if values["format_version"] < since and isinstance(values.get(key) or {}, dict):
                    values[key] = earlier(values.get(key) or {})
    # A section with nothing under it changes nothing.
    return Layer(str(path), {key: value for key, value in values.items() if value is not None})


def pair_layer(pair: str) -> Layer:
    key, equals, text = pair.partition("=")
    if not equals or not all(key.strip().split(".")):
        raise ConfigError(f"expected KEY=VALUE, got '{pair}'", source="--kv_overrides")
    # The host's users write Python's None.
    value = None if text.strip() == "None" else parse_yaml(text, f"--kv_overrides {key}")
    for part in reversed(key.strip().split(".")):
        value = {part: value}
    return Layer("--kv_overrides", value)  # type: ignore[arg-type]


def _depth(values: Any, key: str) -> int:
    """How many parts of a dotted key lead somewhere in `values`."""
    for depth, part in enumerate(parts := key.split(".")):
        if isinstance(values, list):
            values = {str(i): item for i, item in enumerate(values)}
        if not isinstance(values, dict) or part not in values:
            return depth
        values = values[part]
    return len(parts)


@contextmanager
def blaming(layers: Sequence[Layer]) -> Iterator[None]:
    """Name, in errors, the last layer that says most about the key at fault."""
    try:
        yield
    except ConfigError as error:
        depths = [_depth(layer.values, error.key) for layer in layers]
        if error.source or not any(depths):
            raise
        source = layers[max(range(len(layers)), key=lambda i: (depths[i], i))].source
        raise ConfigError(
            error.message, "" if source == f"--{error.key}" else error.key, source
        ) from None


def resolve(layers: Sequence[Layer], from_files: bool = True) -> dict[str, Any]:
    """The config with every default filled in, once the task and the controller can be built."""
    with blaming(layers):
        run = RunSettings.parse(
            functools.reduce(merged, [layer.values for layer in layers] or [{}])
        )
        ids = [
            *algorithms.BUILT_IN,
            *HOST_ALGORITHMS,
            *TASKS,
            *plants.HOST_TASKS,
            *registry.specs(),
        ]
        run = run.model_copy(update={"algo": chosen(run.algo, ids), "task": chosen(run.task, ids)})
        algorithm = algorithms.find(run.algo)
        defaults = plants.defaults(run.task, from_files)
        if run.format_version is not None:  # resolved already; today's defaults must not creep in
            defaults = {"task_config": {}, "algo_config": {}}
        plant = plants.Plant(run.task, over_defaults(defaults["task_config"], run.task_config))
        plant.check()
        with closing(plant):
            seed = run.seed if run.seed is not None else plant.seed
            # A study's settings for our tuner mean nothing to other algorithms.
            shared = {
                k: v
                for k, v in defaults["algo_config"].items()
                if run.algo in PRESETS or k in SHARED_KEYS
            }
            given = over_defaults(merged(shared, algorithm.preset), run.algo_config)
            with under("algo_config"):
                algo_config = algorithm.resolve(given, plant, seed)
            more = _filter(run, defaults["algo_config"], plant, seed) | _checkpoints(run)
    return {
        "format_version": FORMAT_VERSION,
        "algo": run.algo,
        "task": run.task,
        "seed": seed,
        "episodes": run.episodes,
        "task_config": plant.config,
        "algo_config": algo_config,
        **more,
    }


def _filter(
    run: RunSettings, study: dict[str, Any], plant: plants.Plant, seed: int
) -> dict[str, Any]:
    """A filter starts from the prior and the horizon of the task's `study`, as every algorithm does."""
    if run.safety_filter is None:
        for key in ("sf_config", "sf_checkpoint"):
            if getattr(run, key):
                raise ConfigError("has no effect without a safety_filter", key)
        return {}
    name = chosen(run.safety_filter, [filters.OURS, *filters.HOST_FILTERS, *registry.specs()])
    filters.check_name(name)
    shared = {key: value for key, value in study.items() if key in SHARED_KEYS}
    with under("sf_config"):
        sf_config = filters.resolve(name, over_defaults(shared, run.sf_config), plant, seed)
    return {"safety_filter": name, "sf_config": sf_config}


def _checkpoints(run: RunSettings) -> dict[str, str]:
    found = {}
    for key in ("algo_checkpoint", "sf_checkpoint"):
        if (path := getattr(run, key)) is not None:
            with under(key):
                if not (file := registry.located(path)).is_file():
                    raise ConfigError(f"there is no file '{file}'")
            found[key] = path if path.startswith(registry.IN_HOST) else str(file.resolve())
    return found
