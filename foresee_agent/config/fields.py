"""Types of the settings that several layers share."""

from typing import Annotated, Literal

from pydantic import Field

from foresee_agent.config import limits
from foresee_agent.config.schema import Integer, Natural, Number

Horizon = Annotated[Integer, Field(ge=1, le=limits.HORIZON)]
Iterations = Annotated[Integer, Field(ge=1, le=limits.ITERATIONS)]
Samples = Annotated[Natural, Field(le=limits.TRAINING_POINTS)]
Risk = Annotated[Number, Field(gt=0, lt=1)]
Form = Literal["gaussian", "conic", "distribution_free", "expectation"]
Backend = Literal["auto", "native", "jax"]
