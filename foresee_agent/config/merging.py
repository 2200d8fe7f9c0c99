"""Laying one config over another."""

from collections.abc import Mapping
from typing import Any

from foresee_agent.config.schema import plain


def merged(base: Mapping[str, Any], override: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `override` laid over it, as safe-control-gym does it: mappings merge key by key
    and all else is replaced. `null` drops the key, which leaves its built-in default."""
    result = plain(base)
    for key, value in override.items():
        if isinstance(value, Mapping) and isinstance(result.get(key), dict):
            result[key] = merged(result[key], value)
        else:
            result[key] = plain(value)
    return result
