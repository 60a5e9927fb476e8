"""Missions, their resilience, and the plans that keep it highest."""

from jaxres.planning.mission import Mission, read_mission
from jaxres.planning.obstacles import Obstacle
from jaxres.planning.plans import Plan, plan
from jaxres.planning.profiles import Trajectory, read_trajectories
from jaxres.planning.schedule import Action, Schedule
from jaxres.planning.scoring import Outcome, Violation, score

__all__ = [
    "Action",
    "Mission",
    "Obstacle",
    "Outcome",
    "Plan",
    "Schedule",
    "Trajectory",
    "Violation",
    "plan",
    "read_mission",
    "read_trajectories",
    "score",
]
