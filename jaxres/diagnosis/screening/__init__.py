"""For thousands of candidates: all are fitted to first order, and the likely ones on the plant."""

from jaxres.diagnosis.screening.shortlisting import Shortlist, shortlist

__all__ = ["Shortlist", "shortlist"]
