"""Which fault explains the readings, how large it is, and how sure we are."""

from jaxres.diagnosis.api import diagnose
from jaxres.diagnosis.results import Candidate, Diagnoses, Diagnosis

__all__ = ["Candidate", "Diagnoses", "Diagnosis", "diagnose"]
