"""Fits a network's parameters to a healthy log."""

from jaxres.calibration.api import Calibrated, Change, calibrate

__all__ = ["Calibrated", "Change", "calibrate"]
