"""Test design: the settings that tell a diagnosis's candidates apart."""

from jaxres.diagnosis.design.api import design_test
from jaxres.diagnosis.design.results import Intervention
from jaxres.diagnosis.design.safeguards import Safeguards

__all__ = ["Intervention", "Safeguards", "design_test"]
