"""The `[calibration]` table of a network file or an EPANET sidecar."""

from typing import Self

from pydantic import Field, model_validator

from jaxres.network.components import Name, Number
from jaxres.schema import Spec


class Calibration(Spec):
    """`parameters` replace the model's own values, by their names, `PART.key`.

    `uncertainty` says what the log left unknown: place `k` of each list is how far that parameter
    moves with one standard deviation of the `k`th unknown.
    """

    parameters: dict[Name, Number] = Field(default_factory=dict)
    uncertainty: dict[Name, tuple[Number, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if len({len(row) for row in self.uncertainty.values()}) > 1:
            raise ValueError("the lists in uncertainty must all be equally long")
        return self
