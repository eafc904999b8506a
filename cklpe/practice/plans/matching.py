"""Checking a log against the plans that it is said to have followed."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, quoted
from cklpe.method.arrays import Bools, Floats, Ints, Lookup, ratio, sum_by
from cklpe.method.behavior import Exposure
from cklpe.method.cells import Cells
from cklpe.practice.inputs import Inputs
from cklpe.tables.contexts import ContextIndex
from cklpe.tables.log.reduce import Log
from cklpe.tables.log.rows import SMALLEST_PROPENSITY
from cklpe.tables.plans.collection import Collection
from cklpe.tables.plans.plan import Plan, collection_of
from cklpe.tables.policies import Policies

FIX = "Give the plan that this log followed, or leave out --plan."


@dataclass(frozen=True)
class Planned:
    """A plan's behavior policy on the pairs that the policies know, in their numbering."""

    pairs: Ints
    propensities: Floats
    context_rates: Floats  # (X,): a context's chance over its share; 0 if the plan lacks it
    chosen: bool

    def exposure(self, arm_count: int, samples: float) -> Exposure:
        return Exposure.of(self.pairs, self.propensities, self.context_rates, arm_count, samples)


def planned_behaviors(plans: list[Plan], inputs: Inputs) -> dict[str, Planned]:
    """By their folded names."""
    policies = inputs.policies
    _, context_count, arm_count = policies.table.shape
    planned = {}
    for collection in map(collection_of, plans):
        arms = _arm_places(collection, policies)
        sources = _context_sources(collection, policies)
        # The policies' shares may differ from those that a plan chose its contexts for.
        shares = collection.shares[sources] if inputs.shares is None else inputs.shares
        for name, behavior in zip(collection.names, collection.behaviors, strict=True):
            # The plan's pairs are sorted, so those of each source context are one run.
            starts = np.searchsorted(behavior.contexts, sources)
            lengths = np.searchsorted(behavior.contexts, sources, side="right") - starts
            contexts = np.repeat(np.arange(context_count), lengths)
            own = np.arange(lengths.sum()) + (starts - (np.cumsum(lengths) - lengths))[contexts]
            known = arms[behavior.arms[own]] >= 0
            pairs = (contexts * arm_count + arms[behavior.arms[own]])[known]
            order = np.argsort(pairs, kind="stable")
            rates = (lengths > 0).astype(float)
            if collection.chosen:
                rates = ratio(sum_by(contexts, behavior.chances[own], context_count), shares)
            propensities = behavior.propensities[own[known][order]]
            planned[fold(name)] = Planned(pairs[order], propensities, rates, collection.chosen)
    return planned


def _arm_places(collection: Collection, policies: Policies) -> Ints:
    """Each of the plan's arms among the policies', or -1. One that is spelt alike comes first."""
    exact = {arm: place for place, arm in enumerate(policies.arms)}
    places = [exact.get(arm, -1) for arm in collection.arms]
    taken = set(places)
    for own, arm in enumerate(collection.arms):
        place = policies.arm_index.find(arm) if places[own] < 0 else None
        if place is not None and place not in taken:
            places[own] = place
            taken.add(place)
    if max(places) < 0:
        raise InputError("The plan shares no arm with the policies. Give the plan made for them.")
    return np.array(places)


def _context_sources(collection: Collection, policies: Policies) -> Ints:
    """(X,): the plan's context for each of the policies', or -1. A plan with none serves all."""
    if collection.contexts is None:
        return np.zeros(policies.table.shape[1], dtype=np.int64)
    if policies.contexts is None:
        raise InputError(
            "The plan depends on the context, but these policies do not. Give the policies that it "
            "was made for, or leave out --plan."
        )
    names = pl.Series(collection.contexts)
    if names.equals(policies.contexts):
        return np.arange(len(names))
    places = ContextIndex(policies.contexts).find(names)
    sources = np.full(len(policies.contexts), -1)
    sources[places[places >= 0]] = np.flatnonzero(places >= 0)
    return sources


def behavior_names(log: Log, planned: dict[str, Planned]) -> list[str | None]:
    """Each batch's behavior policy, folded. A log that names none followed the only planned one."""
    source = log.source
    followed = source.followed and fold(source.followed)
    named = "behavior" in source.columns
    names = [fold(name) if name and named else followed for name in log.batch_names]
    if not planned or any(names):
        return names
    if len(planned) > 1:
        raise InputError(
            f"{source.table.name} has no column `behavior`, which is needed with several "
            "behavior policies. Keep that column of schedule.csv, or leave out --plan."
        )
    return [next(iter(planned))] * len(names)


@dataclass(frozen=True)
class Match:
    """What the plans say of G cells."""

    inside: Bools  # whether a plan covers the cell's behavior policy and context
    propensities: Floats
    context_weights: Floats

    @classmethod
    def of(cls, cells: Cells, by_batch: list[Planned | None], arm_count: int) -> "Match":
        propensities = np.zeros(len(cells))
        rates = np.zeros(len(cells))
        order = np.argsort(cells.batch, kind="stable")
        ends = np.cumsum(np.bincount(cells.batch, minlength=len(by_batch)))
        pairs = cells.pairs(arm_count)
        for planned, own in zip(by_batch, np.split(order, ends[:-1]), strict=True):
            if planned:
                size = len(planned.context_rates) * arm_count
                propensities[own] = Lookup(planned.pairs, planned.propensities, size)[pairs[own]]
                rates[own] = planned.context_rates[cells.context[own]]
        return cls(rates > 0, propensities, ratio(1.0, rates))

    def applied(self, cells: Cells) -> Cells:
        """`cells` with the plans' exact propensities and context weights, where they have any."""
        if not self.inside.any():
            return cells
        planned = cells.with_propensities(self.propensities, self.context_weights)
        if self.inside.all():
            return planned
        both = Cells.joined([cells, planned])
        return both[np.arange(len(cells)) + len(cells) * self.inside]


def check_match(log: Log, cells: Cells, match: Match, policies: Policies) -> None:
    """Refuses a row that its plan could not have given. `cells` are the log's, in order."""

    def pair(cell: int) -> str:
        arm = quoted(policies.arms[cells.arm[cell]])
        if policies.contexts is None:
            return arm
        return f"{arm} in the context {quoted(policies.contexts[int(cells.context[cell])])}"

    never = match.inside & (match.propensities == 0)
    if never.any():
        cell = int(never.argmax())
        raise log.error(cell, "arm", f"the plan never plays {pair(cell)}. {FIX}")
    for inverses in (cells.largest_inverse, cells.least_inverse) if log.has_propensities else ():
        logged = cells.context_weight / inverses
        wrong = np.where(match.inside, False, logged < SMALLEST_PROPENSITY / 2)
        wrong[match.inside] = ~_agrees(logged[match.inside], match.propensities[match.inside])
        if wrong.any():
            cell = int(wrong.argmax())
            problem = "found 0, but a propensity is above 0. Correct it."
            if match.inside[cell]:
                problem = (
                    f"{logged[cell].round(50):.6g} is at odds with the plan, which plays "
                    f"{pair(cell)} with probability {match.propensities[cell]:.6g}. {FIX}"
                )
            raise log.error(cell, "propensity", problem, inverses[cell])


def _agrees(logged: Floats, planned: Floats) -> Bools:
    """Allows for single precision, and for printing with two decimals or more."""
    close = np.isclose(logged, planned, rtol=1e-3, atol=0)
    for digits in range(2, 9):
        if close.all():
            break
        printed = np.isclose(logged, logged.round(digits), rtol=1e-6, atol=1e-50)
        close |= printed & (np.abs(logged - planned) <= 0.5001 * 10.0**-digits)
    return close
