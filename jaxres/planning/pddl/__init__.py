"""PDDL+: users' own goals and constraints, on the batched search."""

from jaxres.planning.pddl.attachments import Attachment
from jaxres.planning.pddl.export import export_pddl
from jaxres.planning.pddl.plans import PddlResult, TimedAction, TimedPlan
from jaxres.planning.pddl.solver import solve_pddl

__all__ = ["Attachment", "PddlResult", "TimedAction", "TimedPlan", "export_pddl", "solve_pddl"]
