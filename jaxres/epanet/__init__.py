"""An EPANET input file as a Plant."""

from jaxres.epanet.loading import load
from jaxres.epanet.plant import EpanetPlant

__all__ = ["EpanetPlant", "load"]
