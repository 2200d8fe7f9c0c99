"""Finding a user's own class or function from its `module:name`."""

import importlib
from typing import Any

from foresee_agent.errors import ConfigError


def load_object(reference: str, key: str) -> Any:
    """Import `module:name`."""
    module, _, name = reference.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ConfigError(f"cannot load '{reference}': {error}", key) from None
    except (Exception, SystemExit) as error:  # importing runs the user's code
        cause = f"{type(error).__name__}: {error}"
        raise ConfigError(f"cannot load '{reference}': {cause}", key) from None
