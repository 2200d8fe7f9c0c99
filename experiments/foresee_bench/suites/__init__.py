"""Suites: algorithms × scenarios × seeds, and studies, from a YAML file to a list of jobs."""

import hashlib
import importlib.util
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from foresee_agent import ConfigError
from foresee_agent.internal import (
    Integer,
    Positive,
    Section,
    check_version,
    limits,
    read_yaml,
    registry,
    under,
    unknown,
)
from foresee_bench import config, user_tasks
from foresee_bench.runner import Job, label_of

FORMAT_VERSION = 2
TIMEOUT = 3600.0  # seconds, for one run
BUILT_IN = Path(__file__).parent


def _count_or_list(value: Any) -> Any:
    if isinstance(value, int) and not 1 <= value <= limits.EPISODES:
        raise ConfigError(
            f"expected a list of seeds or a count from 1 to {limits.EPISODES}, got {value}"
        )
    return list(range(value)) if type(value) is int else value


Seeds = Annotated[list[config.Seed], BeforeValidator(_count_or_list), Field(min_length=1)]
Name = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, int | float) else v)]
Module = Annotated[str, Field(pattern=r"^[A-Za-z_]\w*$")]
Study = Literal[
    "prediction", "trajectory", "speed", "growth", "learning", "figure_eight", "real_ai_gym"
]


def _missing(modules: list[str]) -> list[str]:
    def found(name: str) -> bool:
        try:
            return importlib.util.find_spec(name) is not None
        except ImportError:  # of the package that should hold it
            return False

    return [module for module in modules if not found(module)]


class _Extras(Section):
    """What a scenario may say for all of its algorithms, and each of them for itself."""

    safety_filter: str | None = None
    sf_config: dict[str, Any] = Field(default_factory=dict)
    algo_checkpoint: str | None = None
    sf_checkpoint: str | None = None
    overrides: list[str] = Field(default_factory=list)
    needs: list[Module] = Field(default_factory=list)

    def lacks(self) -> list[str]:
        return _missing(self.needs)

    def files(self) -> list[str]:
        return [*self.overrides, *filter(None, (self.algo_checkpoint, self.sf_checkpoint))]

    def layers(self, source: str, beside: Path, own: dict[str, Any]) -> list[config.Layer]:
        """Its files, and then its keys along with `own`."""
        own = own | self.model_dump(include={"safety_filter", "sf_config"}, exclude_defaults=True)
        for key in ("algo_checkpoint", "sf_checkpoint"):
            if (name := getattr(self, key)) is not None:
                own[key] = name if name.startswith(registry.IN_HOST) else str(beside / name)
        files = [config.file_layer(registry.located(name, beside)) for name in self.overrides]
        return [*files, config.Layer(source, own)]


class Entrant(_Extras):
    algo: str
    name: Name | None = None
    algo_config: dict[str, Any] = Field(default_factory=dict)
    needs_host: bool = False


Entrants = list[
    Annotated[Entrant, BeforeValidator(lambda v: {"algo": v} if isinstance(v, str) else v)]
]


class Scenario(_Extras):
    task: str
    name: Name | None = None
    task_config: dict[str, Any] = Field(default_factory=dict)
    algo_config: dict[str, Any] = Field(default_factory=dict)
    algorithms: Entrants | None = None
    seeds: Seeds | None = None
    episodes: config.Episodes | None = None
    needs_host: bool = False


class SuiteFile(Section):
    format_version: Integer = FORMAT_VERSION
    title: Name | None = None
    include: list[str] = Field(default_factory=list)
    algorithms: Entrants = Field(default_factory=list)
    seeds: Seeds = Field(default_factory=lambda: [0])
    episodes: config.Episodes = 1
    timeout: Annotated[Positive, Field(le=1e6)] = TIMEOUT
    scenarios: list[Scenario] = Field(default_factory=list)
    studies: dict[Study, Any] = Field(default_factory=dict)


class Suite(NamedTuple):
    title: str
    jobs: list[Job]
    timeout: float
    notice: str | None


def load(name: str) -> Suite:
    """Read and check a whole suite, so that no mistake waits for its turn to show."""
    path = _locate(name, Path())
    files = _with_includes(path, {})
    jobs: list[Job] = []
    skipped: list[str] = []
    lacking: dict[str, list[str]] = {}  # the rows that each missing module leaves out
    for source, file in files.items():
        jobs += _jobs(source, file, skipped, lacking)
    rows = [(job.scenario, job.label, job.config.get("seed")) for job in jobs]
    if len(set(rows)) < len(rows):
        scenario, label, seed = next(row for i, row in enumerate(rows) if row in rows[:i])
        message = (
            f"'{label}' appears twice in '{scenario}' with seed {seed}; give each its own name"
        )
        raise ConfigError(message, "scenarios", str(path))
    notices = [
        f"{module} is not installed, so these rows are missing: {', '.join(dict.fromkeys(names))}"
        for module, names in lacking.items()
    ]
    if skipped:
        names = ", ".join(dict.fromkeys(skipped))
        trouble = registry.trouble() or "is installed without its examples"
        notices.append(
            f"safe-control-gym {trouble}, so these rows are missing: {names} ({registry.URL})"
        )
    notice = "\n".join(notices) or None
    if not jobs:
        raise ConfigError(notice or "expected at least one scenario or study", source=str(path))
    top = files[path.resolve()]
    return Suite(top.title or path.stem, jobs, top.timeout, notice)


def _locate(name: str, beside: Path) -> Path:
    built_in = {path.stem: path for path in BUILT_IN.glob("*.yaml")}
    if name in built_in:
        return built_in[name]
    if not (beside / name).exists() and not Path(name).suffix:
        raise ConfigError(unknown("suite", name, built_in))
    return beside / name


def _with_includes(path: Path, seen: dict[Path, SuiteFile]) -> dict[Path, SuiteFile]:
    if path.resolve() not in seen:
        values = read_yaml(path)
        with config.blaming([config.Layer(str(path), values)]):
            file = seen[path.resolve()] = SuiteFile.parse(values)
        check_version(path, file.format_version, FORMAT_VERSION)
        for name in file.include:
            _with_includes(_locate(name, path.parent), seen)
    return seen


def _jobs(
    path: Path, file: SuiteFile, skipped: list[str], lacking: dict[str, list[str]]
) -> list[Job]:
    jobs = []
    for study, values in file.studies.items():
        module = importlib.import_module(f"foresee_bench.studies.{study}")
        with config.blaming([config.Layer(str(path), {"studies": {}})]), under(f"studies.{study}"):
            settings = module.Settings.parse(values)
        if modules := _missing(getattr(module, "NEEDS", [])):
            lacking.setdefault(modules[0].partition(".")[0], []).append(study)
            continue
        for part, its in (
            settings.parts() if hasattr(settings, "parts") else {"": settings}
        ).items():
            name = f"{study}, {part}" if part else study
            jobs.append(Job({"study": study, **its.model_dump()}, name, "study"))
    for i, scenario in enumerate(file.scenarios):
        name, entrants = scenario.name or scenario.task, scenario.algorithms or file.algorithms
        seeds, episodes = scenario.seeds or file.seeds, scenario.episodes or file.episodes
        if not entrants:
            raise ConfigError(
                "expected at least one algorithm", f"scenarios.{i}.algorithms", str(path)
            )
        if len(seeds) * episodes > limits.EPISODES:
            message = f"seeds times episodes is over the limit of {limits.EPISODES}"
            raise ConfigError(message, f"scenarios.{i}", str(path))
        for entrant in entrants:
            if modules := scenario.lacks() or entrant.lacks():
                row = name if scenario.lacks() else entrant.name or entrant.algo
                for absent in modules:
                    lacking.setdefault(absent, []).append(row)
                continue
            if (scenario.needs_host or entrant.needs_host) and not registry.available():
                skipped.append(name if scenario.needs_host else entrant.name or entrant.algo)
                continue
            if _lacks_examples([*scenario.files(), *entrant.files()]):
                skipped.append(name)
                continue
            own = scenario.model_dump(include={"task", "task_config", "algo_config"})
            own |= {"episodes": episodes, "seed": seeds[0]}
            layers = scenario.layers(f"{path}: scenarios.{i}", path.parent, own)
            layers += entrant.layers(
                f"{path}: {entrant.name or entrant.algo}",
                path.parent,
                entrant.model_dump(include={"algo", "algo_config"}),
            )
            from_files = bool(scenario.overrides or scenario.task_config)
            resolved = config.resolve(layers, from_files)
            label = entrant.name or label_of(entrant.algo, resolved.get("safety_filter"))
            source = sources_digest(resolved)
            jobs += [Job(resolved | {"seed": seed}, name, label, source=source) for seed in seeds]
    return jobs


def _lacks_examples(files: list[str]) -> bool:
    """Whether they are the host's, which was installed without its checkout."""
    wanted = any(name.startswith(f"{registry.IN_HOST}examples/") for name in files)
    return wanted and not registry.located(f"{registry.IN_HOST}examples").is_dir()


def sources_digest(resolved: dict[str, Any]) -> str:
    """Of a user's task and of its checkpoints, so that a command does not resume from runs of older ones."""
    names = [resolved[key] for key in ("algo_checkpoint", "sf_checkpoint") if key in resolved]
    return user_tasks.digest(resolved["task"]) + "".join(
        hashlib.sha256(registry.located(name).read_bytes()).hexdigest() for name in names
    )
