"""Diagnosis by subsystem: a network is cut where both a flow and a pressure are measured."""

from jaxres.diagnosis.subsystems.parts import Subsystem, split

__all__ = ["Subsystem", "split"]
