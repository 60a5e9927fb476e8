"""EPANET input files as plain data, in the file's own units."""

from jaxres.network.epanet.model import WaterNetwork
from jaxres.network.epanet.reader import read_inp

__all__ = ["WaterNetwork", "read_inp"]
