"""The errors that mean "the input is wrong", as opposed to "the run failed"."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class ConfigError(ValueError):
    """A setting, problem, model or policy is not what was expected."""

    def __init__(self, message: str, key: str = "", source: str = "") -> None:
        super().__init__(message, key, source)
        self.message, self.key, self.source = message, key, source

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.message) if part)


class FormatError(ValueError):
    """A stored file is damaged, too new, or made for something else."""


@contextmanager
def under(prefix: str) -> Iterator[None]:
    """Report the keys of errors raised inside as children of `prefix`."""
    try:
        yield
    except ConfigError as error:
        key = f"{prefix}.{error.key}" if error.key else prefix
        raise ConfigError(error.message, key, error.source) from None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the nearest match or the whole list."""
    names = sorted(known)
    folded = {option.lower(): option for option in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.7)
    hint = f"did you mean '{folded[close[0]]}'?" if close else "expected one of " + ", ".join(names)
    return f"unknown {kind} '{name}'; {hint}"
