"""Component laws, the sparse elimination and the solvers: a network as a Plant."""

from jaxres.hydraulics.plant import NetworkPlant

__all__ = ["NetworkPlant"]
