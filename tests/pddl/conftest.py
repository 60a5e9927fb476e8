from pathlib import Path

import pytest

DOMAINS = Path(__file__).parent / "domains"


@pytest.fixture(scope="session")
def files():
    """The paths of one of our domains and of its problem."""
    return lambda name: (DOMAINS / f"{name}.pddl", DOMAINS / f"{name}-problem.pddl")


@pytest.fixture(scope="session")
def texts(files):
    return lambda name: tuple(path.read_text() for path in files(name))


@pytest.fixture(scope="session")
def small():
    """The texts of a domain with a few names declared, and of a problem for it."""

    def write(body, goal="(q)", init="", rest=""):
        return (
            "(define (domain d) (:requirements :adl :fluents :time :durative-actions)\n"
            f"(:predicates (p) (q) (r)) (:functions (x) (y) (u))\n{body})",
            f"(define (problem e) (:domain d) (:init (= (x) 0) (= (y) 0) {init})\n"
            f"(:goal {goal}) {rest})",
        )

    return write
