"""A network as a Modelica model on the JaxresFluid library, and the mapping of its variables."""

from pathlib import Path
from statistics import median

from jaxres.errors import InputError
from jaxres.fmi.names import identifier, text
from jaxres.fmi.spec import ControlSpec, FaultSpec, SensorSpec, Variables
from jaxres.network import Leak, Network, Valve

LIBRARY = Path(__file__).parent / "data" / "JaxresFluid.mo"


def variables_of(network: Network) -> Variables:
    """The controls, faults and sensors of a network, in the order of its native Plant."""
    controls = {
        name: ControlSpec(range=(0, 1), nominal=valve.opening, kind="valve")
        for name, valve in network.valves.items()
    } | {
        name: ControlSpec(range=pump.speed_bounds, nominal=pump.nominal_speed, kind="pump")
        for name, pump in network.pumps.items()
    }
    faults = {name: FaultSpec(range=(0, 1), nominal=0, kind="leak") for name in network.leaks} | {
        f"{name}.stuck": FaultSpec(range=(0, 1), nominal=-1, kind="stuck", overrides=name)
        for name in network.valves
    }
    sensors = {
        name: SensorSpec(noise=meter.noise, kind="flow", unit=network.units.flow)
        if meter.flow
        else SensorSpec(noise=meter.noise, kind="pressure", unit=network.units.pressure)
        for name, meter in network.sensors.items()
    }
    return Variables(controls=controls, faults=faults, sensors=sensors)


def to_modelica(network: Network) -> str:
    """The text of the model. Its inputs and outputs carry the network's own names."""
    for name in network.components:
        raise InputError(
            f"components.{name}: a law written in Python cannot be exported to Modelica"
        )
    variables = variables_of(network)
    taken = {*variables.controls, *variables.faults, *variables.sensors}

    def instance(name: str, kind: str) -> str:
        while name in taken:  # a valve's own name belongs to its input
            name += f"_{kind}"
        taken.add(name)
        return identifier(name)

    parts = {name: instance(name, "part") for name in (*network.links, *network.leaks)}
    nodes = {name: instance(name, "node") for name in (*network.boundaries, *network.junctions)}
    sections = {
        "Controls": [_input(*entry) for entry in variables.controls.items()],
        "Faults": [_input(*entry) for entry in variables.faults.items()],
        "Sensors": _outputs(network, parts, nodes),
        "Nodes": [
            f"JaxresFluid.Boundary {nodes[name]}(pressure = {boundary.pressure!r})"
            for name, boundary in network.boundaries.items()
        ]
        + [f"JaxresFluid.Junction {nodes[name]}" for name in network.junctions],
        "Parts": [_system(network), *_parts(network, parts)],
    }
    model = instance(network.name or "network", "model")
    lines = [f"model {model} {text(f'The network {network.name}, written by jaxres')}"]
    for title, declarations in sections.items():
        lines += [f"  // {title}", *(f"  {declaration};" for declaration in declarations)]
    lines.append("equation")
    for name, link in network.links.items():
        lines.append(f"  connect({nodes[link.start]}.port, {parts[name]}.a);")
        lines.append(f"  connect({parts[name]}.b, {nodes[link.end]}.port);")
    for name, leak in network.leaks.items():
        lines.append(f"  connect({nodes[leak.at]}.port, {parts[name]}.port);")
    return "\n".join([*lines, f"end {model};", ""])


def _declared(name: str, rest: str, unit: str = "") -> str:
    """A variable, described by its unit, and by its name where the identifier obscures that."""
    written = identifier(name)
    remarks = [name if "%" in written else "", f"[{unit}]" if unit else ""]
    description = " ".join(filter(None, remarks))
    return f"Real {written}{rest}" + (f" {text(description)}" if description else "")


def _input(name: str, entry: ControlSpec | FaultSpec) -> str:
    low, high = min(entry.range[0], entry.nominal), entry.range[1]
    return "input " + _declared(name, f"(start = {entry.nominal!r}, min = {low!r}, max = {high!r})")


def _outputs(network: Network, parts: dict[str, str], nodes: dict[str, str]) -> list[str]:
    declarations = []
    for name, meter in network.sensors.items():
        if meter.pressure:
            value, unit = f"{nodes[meter.pressure]}.port.p", network.units.pressure
        else:
            value, unit = f"{parts[meter.flow or '']}.q", network.units.flow
        if meter.offset:
            value += f" {'+' if meter.offset > 0 else '-'} {abs(meter.offset)!r}"
        declarations.append("output " + _declared(name, f" = {value}", unit))
    return declarations


def _system(network: Network) -> str:
    pressures = [abs(boundary.pressure) for boundary in network.boundaries.values()]
    pressure = max(pressures + [pump.shutoff_pressure for pump in network.pumps.values()]) or 1.0
    flows = [pipe.rated[0] for pipe in network.pipes.values()]
    flows += [pump.runout_flow for pump in network.pumps.values()]
    flow = median(flows or [valve.capacity * pressure**0.5 for valve in network.valves.values()])
    return f"inner JaxresFluid.System system(p_nominal = {pressure:.3g}, q_nominal = {flow:.3g})"


def _parts(network: Network, parts: dict[str, str]) -> list[str]:
    def part(kind: str, name: str, **values: object) -> str:
        settings = ", ".join(f"{key} = {value}" for key, value in values.items())
        return f"JaxresFluid.{kind} {parts[name]}({settings})"

    def orifice(name: str, hole: Valve | Leak) -> dict[str, object]:
        return {
            "opening": identifier(name),
            "capacity": hole.capacity,
            "seat_leakage": hole.seat_leakage,
            "characteristic": f"JaxresFluid.Characteristic.{hole.characteristic}",
        }

    pumps = [
        part(
            "Pump",
            name,
            speed=identifier(name),
            rated_speed=pump.rated_speed,
            shutoff_pressure=pump.shutoff_pressure,
            runout_flow=pump.runout_flow,
        )
        for name, pump in network.pumps.items()
    ]
    pipes = [
        part(
            "Pipe",
            name,
            q_laminar=pipe.laminar[0],
            dp_laminar=pipe.laminar[1],
            q_rated=pipe.rated[0],
            dp_rated=pipe.rated[1],
        )
        for name, pipe in network.pipes.items()
    ]
    valves = [
        part("Valve", name, stuck=identifier(f"{name}.stuck"), **orifice(name, valve))
        for name, valve in network.valves.items()
    ]
    leaks = [part("Leak", name, **orifice(name, leak)) for name, leak in network.leaks.items()]
    return pumps + pipes + valves + leaks
