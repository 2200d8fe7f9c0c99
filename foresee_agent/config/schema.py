"""The base of every config section: Pydantic's checks, with one plain message per mistake."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from foresee_agent.config.choices import as_annotated
from foresee_agent.config.masks import unmasked
from foresee_agent.errors import ConfigError, unknown

S = TypeVar("S", bound="Section")


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ConfigError(f"expected a number, got {value}")
    return value


def _not_nan(value: float) -> float:
    if np.isnan(value):
        raise ConfigError("expected a number, got NaN")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Integer = Annotated[int, BeforeValidator(_number)]
Number = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Bound = Annotated[float, BeforeValidator(_number), pydantic.AfterValidator(_not_nan)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Natural = Annotated[Integer, Field(ge=0)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]
Bounds = Annotated[list[Bound], BeforeValidator(_listed)]
Weights = Annotated[list[NonNegative], BeforeValidator(_listed)]
Indices = Annotated[list[Natural], BeforeValidator(_listed), Field(min_length=1)]


class Section(pydantic.BaseModel):
    """A mapping of known keys, in which `null` asks for the default."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", validate_default=True, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        for key in values:
            if key not in cls.model_fields:
                raise ConfigError(unknown("key", key, cls.model_fields), str(key))
        return {
            key: as_annotated(plain(value), cls.model_fields[key].annotation)
            for key, value in values.items()
            if value is not None
        }

    @classmethod
    def parse(cls: type[S], values: Any) -> S:
        """Check `values`, raising a ConfigError that names the first wrong key."""
        try:
            return cls.model_validate({} if values is None else values)
        except pydantic.ValidationError as error:
            raise _explain(error.errors()[0]) from None

    def part(self, section: type["Section"]) -> dict[str, Any]:
        """The values of the keys that `section` knows."""
        return self.model_dump(include=set(section.model_fields))


def _explain(error: Any) -> ConfigError:
    path = [str(part) for part in error["loc"]]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, ConfigError):
        return ConfigError(cause.message, ".".join(filter(None, [*path, cause.key])))
    if error["type"] == "missing":
        message = "is required"
    elif error["type"] == "literal_error" and isinstance(error["input"], str):
        options = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        message = unknown("value", error["input"], options)
    else:
        wanted = error["msg"].split(", unable")[0].split(" or instance")[0]
        wanted = wanted.replace("Input should be", "expected").replace(" after validation", "")
        message = f"{wanted}, got {error['input']!r:.80}"
    return ConfigError(message, ".".join(path))


def plain(value: Any) -> Any:
    """`value` with NumPy values, tuples and dict subclasses turned into what YAML holds."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(child) for key, child in value.items()}
    return [plain(child) for child in value] if isinstance(value, list | tuple) else value


def numbers(value: Any, key: str, finite: bool = True) -> np.ndarray:
    """A float64 copy of `value`, which holds no NaN and, if `finite`, no infinity."""
    try:
        array = np.array(unmasked(value), dtype=float)
    except (TypeError, ValueError):
        raise ConfigError(f"expected an array of numbers, got {value!r:.80}", key) from None
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise ConfigError(f"expected finite numbers, got {array.tolist()!r:.80}", key)
    return array


def vector(value: Any, size: int, key: str, finite: bool = True) -> np.ndarray:
    """`size` numbers, from as many or from one."""
    array = np.atleast_1d(numbers(value, key, finite))
    if array.shape not in {(1,), (size,)}:
        described = array.size if array.ndim == 1 else f"shape {array.shape}"
        wanted = "1 value" if size == 1 else f"1 or {size} values"
        raise ConfigError(f"expected {wanted}, got {described}", key)
    return np.broadcast_to(array, (size,)).copy()


def psd_matrix(value: Any, size: int, key: str) -> np.ndarray:
    """A positive semidefinite matrix, from itself, its diagonal or one number."""
    array = numbers(value, key)
    matrix = array if array.ndim == 2 else np.diag(vector(array, size, key))
    if matrix.shape != (size, size):
        raise ConfigError(f"expected shape {(size, size)}, got {matrix.shape}", key)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T, atol=1e-6) or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise ConfigError("expected a symmetric positive semidefinite matrix", key)
    return matrix


def interval(lower: Any, upper: Any, size: int, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds, in which None and float32's largest value mean "unbounded"."""
    low = vector(-np.inf if lower is None else lower, size, key, finite=False)
    high = vector(np.inf if upper is None else upper, size, key, finite=False)
    low[low < -1e30], high[high > 1e30] = -np.inf, np.inf
    if (low > high).any():
        i = int(np.argmax(low > high))
        raise ConfigError(
            f"lower bound {low[i]:g} is above upper bound {high[i]:g} (entry {i})", key
        )
    return low, high


def distinct_indices(indices: Sequence[int], size: int, key: str) -> tuple[int, ...]:
    """Distinct indices below `size`."""
    chosen = tuple(np.atleast_1d(indices).tolist())
    if len(set(chosen)) != len(chosen) or any(i not in range(size) for i in chosen):
        raise ConfigError(
            f"expected distinct indices from 0 to {size - 1}, got {list(chosen)}", key
        )
    return tuple(int(i) for i in chosen)
