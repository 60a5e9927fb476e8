"""What a network is, and its readers. Plain data: nothing here imports JAX."""

from jaxres.network.components import Boundary, Component, Leak, Meter, Pipe, Pump, Units, Valve
from jaxres.network.model import Network, read_network

__all__ = [
    "Boundary",
    "Component",
    "Leak",
    "Meter",
    "Network",
    "Pipe",
    "Pump",
    "Units",
    "Valve",
    "read_network",
]
