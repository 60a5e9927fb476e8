"""Plans, judged by kairos-planner's validator and by answers that are known."""

import itertools
import math

import jax
import kairos
import numpy as np
import pytest

from jaxres.planning.pddl import solve_pddl
from jaxres.planning.pddl.machine import WORD, set_bits

CLOCK = "(:process tick :parameters () :effect (increase (x) (* #t 1)))"


def verdict(pair, plan):
    return kairos.validate_plan(*pair, kairos.parse_plan(str(plan)))


def solved(pair, **options):
    result = solve_pddl(*pair, **{"first": True, **options})
    report = verdict(pair, result.plan)
    assert report.valid, (str(result.plan), [str(each) for each in report.diagnostics])
    return result


def cheapest_lighting():
    wires, price = {"h": "ac", "a": "b", "b": "c", "c": ""}, {"h": 1, "a": 2, "b": 4, "c": 8}
    costs = []
    for presses in itertools.chain(*(itertools.product("habc", repeat=n) for n in range(7))):
        lit = set()
        for lamp in presses:
            if lamp != "h" and not any(lamp in wires[other] for other in lit):
                break
            lit ^= {lamp, *wires[lamp]}
        else:
            costs += [sum(map(price.get, presses))] if lit >= set("abc") else []
    return min(costs)


FALL = math.sqrt(20 / 9.8)
RISE = 0.64 * FALL - math.sqrt((0.64 * FALL) ** 2 - 6 / 9.8)


@pytest.mark.parametrize(
    ("name", "best", "within"),
    [
        ("heater", 20 * math.log(150 / 80), 0.01),
        ("lamps", cheapest_lighting(), 0),
        ("boiler", 6.5 / 3, 0.9),
        ("ball", 2.6 * FALL + RISE, 0.002),
    ],
)
def test_the_validator_accepts_plans_that_are_near_the_best(texts, name, best, within):
    heard = []
    result = solved(texts(name), first=False, budget=2, on_plan=heard.append)
    assert best <= result.plan.metric <= best + within
    assert verdict(texts(name), result.plan).metric == pytest.approx(result.plan.metric, abs=1e-5)
    assert heard[-1] == result.plan and result.proved == (name == "lamps")
    metrics = [round(plan.metric, 6) for plan in result.plans]
    assert metrics == sorted(metrics)


def test_the_validator_rejects_a_spoiled_plan(texts):
    lines = str(solved(texts("ball")).plan).splitlines()
    time, action = lines[-1].split(":")
    assert not verdict(texts("ball"), "\n".join(lines[:-1])).valid
    early = [*lines[:-1], f"{float(time) - 0.1}:{action}"]
    assert not verdict(texts("ball"), "\n".join(early)).valid


def test_a_plan_that_fails_between_steps_is_never_given_out(small):
    # Thrown at once, y peaks at 0.25 and is back at 0 after one step. Only a shield saves it.
    body = """(:action throw :precondition (not (p)) :effect (p))
        (:action shield :precondition (and (not (p)) (< (u) 1)) :effect (assign (u) 1))
        (:process fly :precondition (p)
            :effect (and (increase (x) #t) (increase (y) (* #t (- 1 (* 2 (x)))))))
        (:event hit :precondition (and (not (r)) (> (y) (+ 0.2 (u)))) :effect (r))"""
    result = solved(small(body, "(and (>= (x) 1) (not (r)))", "(= (u) 0)"), first=False, budget=2)
    assert [line.action for line in result.plan.actions] == ["(shield)", "(throw)"]
    assert any("failed its check" in note for note in result.notes)


@pytest.mark.parametrize(
    ("body", "goal", "init"),
    [
        # An equality right at the edge of a strict limit.
        (
            CLOCK + "(:action a :precondition (= (x) 3) :effect (q))"
            "(:event late :precondition (and (> (x) 3) (not (r))) :effect (r))",
            "(and (q) (not (r)))",
            "",
        ),
        # A process that runs up to its own limit, where the validator is late.
        (
            "(:process fill :precondition (< (x) 60) :effect (increase (x) (* #t 6)))",
            "(>= (x) 60)",
            "",
        ),
        # Events set each other off.
        (
            CLOCK + "(:event count :precondition (and (p) (< (y) 50)) :effect (increase (y) 1))"
            "(:event go :precondition (and (> (x) 0.4) (not (p))) :effect (p))",
            "(= (y) 50)",
            "",
        ),
        # A timed literal undoes the goal after the quickest plan has ended.
        (CLOCK + "(:action a :effect (q))", "(q)", "(at 3 (not (q)))"),
        # An action that would leave a fluent undefined is no way to the goal.
        (
            "(:action bad :effect (and (q) (assign (x) (/ 1 (y)))))"
            "(:action a :precondition (not (p)) :effect (and (p) (assign (y) 2)))",
            "(q)",
            "",
        ),
        # A wait of very many steps.
        (CLOCK + "(:action a :precondition (>= (x) 86400) :effect (q))", "(q)", ""),
        # A process that is far quicker than the step.
        (
            CLOCK + "(:process settle :effect (increase (y) (* #t (* 20 (- 1 (y))))))",
            "(and (>= (y) 0.99) (>= (x) 3))",
            "",
        ),
        # More actions than are tried at once.
        (
            "".join(f"(:action a{n} :effect (assign (x) {n}))" for n in range(12)),
            "(= (x) 11)",
            "",
        ),
    ],
)
def test_corners_of_the_semantics(small, body, goal, init):
    solved(small(body, goal, init))


def test_a_move_that_leads_away_from_the_goal_is_followed_up(texts):
    # Putting one loaf in shuts the others out, while an empty oven has no end of states.
    assert len(solved(texts("oven"), budget=600).plan.actions) >= 8


def test_what_must_hold_throughout_counts_as_a_need(small):
    body = """(:action raise :effect (increase (y) 1))
        (:durative-action work :duration (= ?duration 2)
            :condition (over all (< (y) 0)) :effect (at end (q)))"""
    result = solve_pddl(*small(body), budget=1)
    assert result.plan is None and result.proved


def test_only_real_successors_are_counted(small):
    body = "".join(f"(:action a{n} :effect (assign (x) {n}))" for n in range(20))
    result = solve_pddl(*small(body + "(:action b :effect (assign (x) (/ (x) 1)))", "(= (x) 0.5)"))
    assert result.proved and result.states == 1 + 20 * 21  # the start, and each state's successors


def test_a_constraint_holds_in_every_state(small):
    body = """(:action jump :effect (increase (x) 2))
        (:action walk :precondition (< (x) 1) :effect (increase (x) 1))"""
    pair = small(body, "(>= (x) 4)", rest="(:constraints (always (not (= (x) 2))))")
    assert [line.action for line in solved(pair).plan.actions] == ["(walk)", "(jump)", "(jump)"]


def test_a_later_cascade_is_reported_and_avoided(small):
    body = """(:action trap :effect (and (p) (q)))
        (:event ping :precondition (and (p) (not (r))) :effect (r))
        (:event pong :precondition (r) :effect (not (r)))"""
    result = solve_pddl(*small(body))
    assert result.plan is None
    assert "endless cascade" in result.notes[-1] and "(pong)" in result.notes[-1]


def test_the_command_writes_a_plan_or_says_whether_none_is_proved(cli, files, small, tmp_path):
    plan = tmp_path / "plan.txt"
    outcome = cli("pddl", "solve", *files("ball"), "--step", 0.5, "--first", "-o", plan, "--json")
    assert outcome.status == 0 and outcome.records[0]["actions"][0]["action"] == "(drop)"
    assert verdict([path.read_text() for path in files("ball")], plan.read_text()).valid
    plan.unlink()

    def attempt(*pair):
        paths = [tmp_path / "d.pddl", tmp_path / "p.pddl"]
        for path, text in zip(paths, pair, strict=True):
            path.write_text(text)
        outcome = cli("pddl", "solve", *paths, "-o", plan, "--budget", 0.3)
        assert outcome.status == 3 and not plan.exists()
        return outcome.err

    either = "(:action a :effect (and (p) (not (q)))) (:action b :effect (and (q) (not (p))))"
    assert "(proved)" in attempt(*small(either, "(and (p) (q))"))
    assert "(proved)" in attempt(*small(CLOCK, "(< (x) -1)"))
    assert "(proved)" in attempt(*small("", "(r)"))
    assert "not proved" in attempt(*small(either + CLOCK, "(and (p) (q) (> (x) 1))"))
    assert cli("pddl", "solve", *files("ball"), "--step", 0).status == 2
    assert cli("pddl", "solve", *files("ball"), "-o", files("ball")[0]).status == 2


@pytest.mark.parametrize("words", [1, 5])
def test_possible_actions_are_read_from_their_bits_in_order(words):
    flags = np.random.default_rng(words).random((40, words * WORD)) < np.linspace(0, 1, 40)[:, None]
    packed = np.packbits(flags, axis=1, bitorder="little").view("<u4")
    turns = np.tile(np.arange(words * WORD, dtype=np.int32), (len(flags), 1))
    places, totals = map(np.asarray, jax.jit(set_bits)(packed, turns))
    for row, found, total in zip(flags, places, totals, strict=True):
        assert found[:total].tolist() == np.flatnonzero(row).tolist()
