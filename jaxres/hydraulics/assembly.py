"""Turns a `Network` into the solver's terms: a layout, and the values of its parameters."""

import math
import statistics
from collections.abc import Mapping

from jaxres.hydraulics import laws
from jaxres.hydraulics.circuit import ZERO, Branch, Layout
from jaxres.network import Network
from jaxres.network.components import Orifice
from jaxres.plant import NOT_STUCK, Control, Fault, Sensor


def controls_of(network: Network) -> tuple[Control, ...]:
    """Valves, then pumps, then the controls of users' components."""
    valves = [Control(name, v.opening, 0.0, 1.0, "valve") for name, v in network.valves.items()]
    pumps = [
        Control(name, pump.nominal_speed, *pump.speed_bounds, "pump")
        for name, pump in network.pumps.items()
    ]
    others = [
        Control(f"{name}.{key}", part.parameters[key], *ends)
        for name, part in network.components.items()
        for key, ends in part.controls.items()
    ]
    return (*valves, *pumps, *others)


def faults_of(network: Network) -> tuple[Fault, ...]:
    """Leaks, then stuck valves, then the faults of users' components."""
    leaks = [Fault(name, 0.0, 0.0, 1.0, "leak") for name in network.leaks]
    stuck = [Fault(f"{name}.stuck", NOT_STUCK, 0.0, 1.0, "stuck", name) for name in network.valves]
    others = [
        Fault(f"{name}.{key}", part.parameters[key], *ends)
        for name, part in network.components.items()
        for key, ends in part.faults.items()
    ]
    return (*leaks, *stuck, *others)


def sensors_of(network: Network) -> tuple[Sensor, ...]:
    return tuple(
        Sensor(name, meter.noise, "flow", network.units.flow)
        if meter.flow is not None
        else Sensor(name, meter.noise, "pressure", network.units.pressure)
        for name, meter in network.sensors.items()
    )


def assemble(network: Network) -> tuple[Layout, dict[str, float]]:
    """The layout, and every parameter by its name, `PART.key`."""
    values = {f"{name}.pressure": held.pressure for name, held in network.boundaries.items()}
    values |= {f"{name}.offset": meter.offset for name, meter in network.sensors.items()}
    branches = []

    def add(
        name: str, ends: tuple[str, str], law: laws.Law, fixed: Mapping[str, float], **inputs: str
    ) -> None:
        values.update({f"{name}.{key}": value for key, value in fixed.items()})
        arguments = {key: f"{name}.{key}" for key in fixed} | inputs
        branches.append(Branch(name, *ends, law, tuple(arguments.items())))

    def add_orifice(name: str, ends: tuple[str, str], part: Orifice) -> None:
        fixed = {"capacity": part.capacity, "seat_leakage": part.seat_leakage}
        add(name, ends, laws.VALVES[part.characteristic], fixed, opening=name)

    for name, pump in network.pumps.items():
        curve = pump.model_dump(include={"rated_speed", "shutoff_pressure", "runout_flow"})
        add(name, (pump.start, pump.end), laws.PUMP, curve, speed=name)
    for name, pipe in network.pipes.items():
        keys = ("laminar_flow", "laminar_drop", "rated_flow", "rated_drop")
        points = dict(zip(keys, pipe.laminar + pipe.rated, strict=True))
        add(name, (pipe.start, pipe.end), laws.PIPE, points)
    for name, valve in network.valves.items():
        add_orifice(name, (valve.start, valve.end), valve)
    for name, leak in network.leaks.items():
        add_orifice(name, (leak.at, ZERO), leak)
    for name, part in network.components.items():
        inputs = {key: f"{name}.{key}" for key in part.controls | part.faults}
        fixed = {key: value for key, value in part.parameters.items() if key not in inputs}
        add(name, (part.start, part.end), laws.Law(part.law), fixed, **inputs)

    flow_scale, pressure_scale = _scales(network)
    layout = Layout(
        branches=tuple(branches),
        boundaries=tuple((name, f"{name}.pressure") for name in network.boundaries),
        parameters=tuple(values),
        inputs=(*(c.name for c in controls_of(network)), *(f.name for f in faults_of(network))),
        flow_scale=flow_scale,
        pressure_scale=pressure_scale,
    )
    return layout, values


def _scales(network: Network) -> tuple[float, float]:
    """A usual flow and pressure, rounded so that networks with like parameters share code."""
    pressures = [abs(boundary.pressure) for boundary in network.boundaries.values()]
    pressure = max(pressures + [pump.shutoff_pressure for pump in network.pumps.values()]) or 1.0
    flows = (
        [pipe.rated[0] for pipe in network.pipes.values()]
        or [pump.runout_flow for pump in network.pumps.values()]
        or [valve.capacity * math.sqrt(pressure) for valve in network.valves.values()]
        or [1000 * meter.noise for meter in network.sensors.values() if meter.flow]
        or [1.0]
    )
    return 2.0 ** round(math.log2(statistics.median(flows))), 2.0 ** round(math.log2(pressure))
