"""Reading a choice in whatever case it was typed. The host spells its enums in capitals."""

from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

QUAD_TYPES = {"one_d": 1, "two_d": 2, "three_d": 3}
_HOST_CHOICES = frozenset(
    """adversary_disturbance constrained_variable constraint_form cost distrib disturbance_func
    physics task trajectory_plane trajectory_type""".split()  # noqa: SIM905
)


def chosen(value: Any, options: Iterable[str]) -> Any:
    """The option that `value` spells in any case, or else `value` itself."""
    if not isinstance(value, str) or value in (options := list(options)):
        return value
    return next((option for option in options if option.lower() == value.lower()), value)


def as_annotated(value: Any, annotation: Any) -> Any:
    """`value`, or each of its items, as the Literal in its annotation spells it."""
    options = _literals(annotation)
    if options and isinstance(value, list):
        return [chosen(item, options) for item in value]
    return chosen(value, options)


def _literals(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [option for option in get_args(annotation) if isinstance(option, str)]
    return [option for part in get_args(annotation) for option in _literals(part)]


def as_the_host_reads(value: Any, key: str = "") -> Any:
    """A host task's config, with its choices in the only spelling that the host takes."""
    if isinstance(value, dict):
        return {name: as_the_host_reads(child, name) for name, child in value.items()}
    if isinstance(value, list):
        return [as_the_host_reads(child) for child in value]
    if isinstance(value, str) and key == "quad_type":
        return QUAD_TYPES.get(value.lower(), value)
    return value.lower() if isinstance(value, str) and key in _HOST_CHOICES else value
