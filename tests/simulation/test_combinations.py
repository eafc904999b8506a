"""Every design, estimator and `choose_contexts` in conf/, at budgets too small for most of them."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from cklpe.method.policies import Probabilities
from cklpe.resources import resource_folder
from cklpe.simulation.pipeline import run_seed
from cklpe.simulation.problems import Problem, ProblemContexts, random, segments
from cklpe.simulation.rewards import Bernoulli
from cklpe.sweep.config.combinations import why_impossible
from tests.support import cell_of

BUDGETS = [1, 2, 3, 5, 12, 40]
POLICIES = 4
ARMS = 9  # from here on, the ridge regression predicts arm by arm
REPEATS = 2


def options(group):
    return sorted(path.stem for path in (resource_folder("conf") / group).glob("*.yaml"))


def problem_of(name):
    rng = np.random.default_rng(0)
    if name == "no contexts":
        return random(rng, POLICIES, ARMS, noise="ratings")
    if name == "segments":
        return segments(rng, POLICIES, ARMS, segments=3)
    # Two policies coincide, all agree in the first context, and most arms are never played.
    picks = np.eye(ARMS)[[[0, 1, 2], [0, 1, 2], [0, 2, 2], [0, 3, 1]]]
    if name == "picks, no contexts":
        return Problem(picks[:, 1], Bernoulli(np.linspace(0, 1, ARMS)))
    contexts = ProblemContexts(Probabilities(picks), np.array([0.7, 0.29, 0.01]))
    return contexts.problem(Bernoulli(np.tile(np.linspace(0, 1, ARMS), 3)))


@cache
def settings_of(design):
    """With an estimator that the design takes, as a sweep needs a cell that can run."""
    words = f"design={design} estimator=arm_means clusters=1 policies={POLICIES} arms={ARMS}"
    return cell_of(*words.split(), f"repeats={REPEATS}").settings


@pytest.mark.parametrize("design", options("design"))
@pytest.mark.parametrize("name", ["no contexts", "segments", "picks, no contexts", "picks"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_cell_picks_a_policy_or_says_why_not(name, design):
    problem, ran = problem_of(name), 0
    for estimator, choose in product(options("estimator"), (False, True)):
        settings = replace(
            settings_of(design),
            estimator=estimator,
            choose_contexts=choose,
            contexts=0 if "no contexts" in name else problem.shape[1],
            clusters=1 if design in ("adaptive", "halving") else 2,
        )
        if reason := why_impossible(settings, problem):
            assert ". Set " in reason  # a cause, then a fix
            continue
        result = run_seed(settings, problem, 0, BUDGETS)
        # A cell's notes name the budgets that are below this one.
        least = settings.least_budget(result.facts.values["clusters_used"])
        assert result.budgets == [budget for budget in BUDGETS if budget >= least] != []
        assert result.picks.shape == (len(result.budgets), REPEATS)
        assert np.isin(result.picks, range(POLICIES)).all()
        ran += 1
    assert ran
