"""The parts of a network. Their laws are in docs/networks.md."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from jaxres.schema import Spec

Number = Annotated[float, Field(strict=True)]  # a whole number too, but no text or boolean
Positive = Annotated[Number, Field(gt=0)]
Name = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]


class Units(Spec):
    """The units of every flow and pressure in a network. Pressures are gauge."""

    flow: str = ""
    pressure: str = ""


class Boundary(Spec):
    """A node held at a pressure: a tank, a consumer or a drain.

    In a transient, drawing `storage` (flow times seconds) from it lowers its pressure by one unit.
    """

    pressure: Number
    storage: Positive | None = None


class Link(Spec):
    """A part between two nodes. Flow counts from `start` to `end` (`from` and `to` in a file)."""

    start: Name = Field(alias="from")
    end: Name = Field(alias="to")

    @model_validator(mode="after")
    def _joins_two_nodes(self) -> Self:
        if self.start == self.end:
            raise ValueError(f"it starts and ends at the same node, {self.start!r}")
        return self


class Pipe(Link):
    """Linear up to the `laminar` point, then quadratic through the `rated` one: (flow, drop).

    In a transient, `inertia` is the drop that speeds its flow up by one unit a second.
    """

    laminar: tuple[Positive, Positive]
    rated: tuple[Positive, Positive]
    inertia: Positive | None = None

    @model_validator(mode="after")
    def _steepens(self) -> Self:
        (laminar_flow, laminar_drop), (rated_flow, rated_drop) = self.laminar, self.rated
        if rated_flow <= laminar_flow:
            raise ValueError("the rated flow must be above the laminar flow")
        least = rated_flow * laminar_drop / laminar_flow
        if rated_drop < least * (1 - 1e-12):
            raise ValueError(f"the rated drop must be at least the laminar line's, {least:g}")
        return self


class Orifice(Spec):
    """A square-law opening. `capacity` is its flow, fully open, at one unit of pressure drop."""

    capacity: Positive
    seat_leakage: Annotated[Number, Field(gt=0, lt=1)] = 1e-5
    characteristic: Literal["linear", "exponential"] = "linear"


class Valve(Link, Orifice):
    """A control, its opening, and a fault, `NAME.stuck`.

    In a transient, it takes `travel_time` seconds to go from shut to fully open.
    """

    opening: Annotated[Number, Field(ge=0, le=1)] = 1.0
    travel_time: Positive | None = None


class Leak(Orifice):
    """A fault: a valve from the node `at` to zero pressure, shut when healthy."""

    at: Name


class Pump(Link):
    """A control, its speed, which is by default the rated one and ranges up to twice that."""

    rated_speed: Positive
    shutoff_pressure: Positive
    runout_flow: Positive
    speed: Number | None = None
    speed_range: tuple[Number, Number] | None = None

    @property
    def nominal_speed(self) -> float:
        return self.rated_speed if self.speed is None else self.speed

    @property
    def speed_bounds(self) -> tuple[float, float]:
        fastest = max(2 * self.rated_speed, self.nominal_speed)
        return self.speed_range or (min(0.0, self.nominal_speed), fastest)

    @model_validator(mode="after")
    def _speed_is_in_range(self) -> Self:
        low, high = self.speed_bounds
        if not low <= self.nominal_speed <= high:
            raise ValueError(
                f"speed {self.nominal_speed:g} is outside speed_range, {low:g} to {high:g}"
            )
        return self


class Component(Link):
    """A link with a law of your own, for networks built in Python.

    `law(flow, **parameters)` gives the pressure drop, element by element in `jax.numpy`, and
    must not fall as the flow rises. `controls` and `faults` give the (low, high) range of the
    parameters that are to be the plant's inputs. They are named `NAME.parameter`, and their
    values in `parameters` are nominal.

    >>> from jaxres.network import Component
    >>> def strainer(flow, resistance, clogging):
    ...     return resistance * flow * abs(flow) / (1 - clogging) ** 2
    >>> part = Component(start="a", end="b", law=strainer, faults={"clogging": (0, 0.9)},
    ...                  parameters={"resistance": 0.1, "clogging": 0})
    """

    law: Callable[..., Any]
    parameters: dict[str, Number] = Field(default_factory=dict)
    controls: dict[str, tuple[Number, Number]] = Field(default_factory=dict)
    faults: dict[str, tuple[Number, Number]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _inputs_are_parameters(self) -> Self:
        for name in self.controls.keys() & self.faults.keys():
            raise ValueError(f"{name!r} cannot be both a control and a fault")
        for name, (low, high) in (self.controls | self.faults).items():
            if name not in self.parameters:
                raise ValueError(f"{name!r} needs a nominal value in parameters")
            if not (low <= self.parameters[name] <= high and low < high):
                raise ValueError(f"the range of {name!r} must hold its nominal value")
        return self


class Meter(Spec):
    """A sensor of the `flow` through a part or the `pressure` at a node.

    `noise` is one standard deviation, and `offset` is added to the true value.
    """

    flow: Name | None = None
    pressure: Name | None = None
    noise: Positive
    offset: Number = 0.0

    @model_validator(mode="after")
    def _measures_one_thing(self) -> Self:
        if (self.flow is None) == (self.pressure is None):
            raise ValueError("give either flow (a part's name) or pressure (a node's name)")
        return self
