"""Laying one config over another."""

from collections.abc import Mapping
from typing import Any

from foresee_agent.config.schema import plain


def merged(base: Mapping[str, Any], override: Mapping[str, Any]) -> dict[str, Any]:
    """`base` under `override`, as in safe-control-gym: mappings merge, and all else is replaced."""
    result = plain(base)
    for key, value in override.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if nested else plain(value)
    return result


def over_defaults(defaults: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """As `merged`, where `null` keeps a default that is a single value.

    It clears a list or a mapping, since to the host `constraints: null` means no constraints.
    """
    result = plain(defaults)
    for key, value in given.items():
        default = result.get(key)
        if isinstance(value, Mapping) and isinstance(default, dict):
            result[key] = over_defaults(default, value)
        elif value is not None or key not in result or isinstance(default, dict | list):
            result[key] = plain(value)
    return result
