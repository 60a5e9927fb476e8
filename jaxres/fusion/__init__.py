"""Compiles a small function of tables, with cases along the last axis, to one loop over cases."""

from jaxres.fusion.call import available, fused

__all__ = ["available", "fused"]
