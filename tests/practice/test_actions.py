"""Which arm an action in Vowpal Wabbit's log is: its place in the list, or its name."""

import json

import numpy as np
import pytest

from cklpe import select
from tests.files.reading import write
from tests.support import assert_doubted, assert_quiet

NAMES = ["tea", "mocha", "latte"]
RATES = {"tea": 0.2, "mocha": 0.8, "latte": 0.4, "chai": 0.4}
EVENTS = 180
STEADY = [NAMES] * EVENTS
REORDERED = [NAMES, ["mocha", "latte", "tea"]] * (EVENTS // 2)
REPLACED = [NAMES, ["tea", "mocha", "chai"]] * (EVENTS // 2)


def always(arms):
    return {"policy": list(arms)} | dict(zip(arms, np.eye(len(arms)), strict=True))


def played(lists):
    """Each event's list, the index of the action played, and its reward, at exactly the `RATES`."""
    for event, names in enumerate(lists):
        index = event % 3
        yield names, index, int(event // 6 % 5 < 5 * RATES[names[index]])


def as_text(lists, line=lambda name, event: f"{name}|A x"):
    text = ""
    for event, (names, index, reward) in enumerate(played(lists)):
        text += "shared |U u\n"
        for place, name in enumerate(names):
            text += f"0:{-reward}:0.333333 " * (place == index) + line(name, event) + "\n"
        text += "\n"
    return text


def as_json(lists, action=lambda name, event: {"_tag": name}, number=None):
    records = (
        {
            "_label_cost": -reward,
            "_label_probability": 1 / 3,
            "_label_Action": number(names[index]) if number else index + 1,
            "_labelIndex": index,
            "EventId": f"e{event}",
            "c": {"_multi": [action(name, event) for name in names]},
        }
        for event, (names, index, reward) in enumerate(played(lists))
    )
    return "\n".join(map(json.dumps, records))


def values(found):
    return pytest.approx(dict(found.policies["policy", "value"].rows()))


@pytest.mark.parametrize("form", [as_text, as_json])
def test_policies_may_name_the_tags(tmp_path, form):
    log = write(tmp_path, form(REORDERED))
    for policies in (always(NAMES), None):
        found = select(policies, log)
        assert values(found) == {"tea": 0.2, "mocha": 0.8, "latte": 0.4}
        assert_quiet(found)
    log = write(tmp_path, form(STEADY))
    assert select(always(NAMES), log).best == "mocha"
    assert values(select(None, log)) == {"1": 0.2, "2": 0.8, "3": 0.4}


def priced(name, event):
    return {"item": {"number": list(RATES).index(name), "price": event % 7 + len(name) / 9}}


FORMS = {
    "tags": as_text,
    "tags in JSON": as_json,
    "features": lambda lists: as_text(lists, lambda name, e: f"|A hot {name} price:{e / 9}"),
    "features in JSON": lambda lists: as_json(lists, priced),
    "tags of events": lambda lists: as_text(lists, lambda name, e: f"'e{e} |A {name}"),
    "tags of lines": lambda lists: as_text(lists, lambda name, e: f"{name}{e}|A {name}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_places_are_doubted_if_the_list_changes(tmp_path, form):
    assert_quiet(select(always("123"), write(tmp_path, FORMS[form](STEADY))))
    for lists, place in ((REORDERED, 1), (REPLACED, 3)):
        found = select(always("123"), write(tmp_path, FORMS[form](lists)))
        assert_doubted(found, f"that list changes: action {place} is")


def test_places_may_be_meant(tmp_path):
    log = write(tmp_path, as_json(REPLACED))
    assert_doubted(select(always("123"), log), "--arm-column _tag", "--arm-column _label_Action")
    assert_quiet(select(always("123"), log, arm_column="_label_Action"))
    picks = {"context": [f"e{event}" for event in range(EVENTS)]}
    picks |= {"first": ["1"] * EVENTS, "second": ["2"] * EVENTS}
    assert_quiet(select(picks, log, context_column="EventId"))


def test_lists_are_compared_across_logs(tmp_path):
    logs = [write(tmp_path, as_text([names] * 90), names[0]) for names in REORDERED[:2]]
    assert_doubted(select(always("123"), logs), "'tea' in one event and 'mocha' in another")
    assert select(always(NAMES), logs).best == "mocha"


def test_tags_that_are_numbers(tmp_path):
    def log(lists, tags):
        numbers = dict(zip(NAMES, tags, strict=True))
        return write(tmp_path, as_text(lists, lambda name, _: f"{numbers[name]}|A x"))

    for arms, lists, tags, best in (
        ("123", STEADY, "012", "2"),
        ("012", STEADY, "012", "1"),
        ("123", REORDERED, "312", "1"),
    ):
        found = select(always(arms), log(lists, tags))
        assert (found.best, found.doubts) == (best, [])
    assert_doubted(select(always("123"), log(STEADY, "312")), "fit 'tag' as well")


def test_the_number_in_a_label_may_be_an_id(tmp_path):
    log = write(tmp_path, as_json(REORDERED, priced, lambda name: 101 + NAMES.index(name)))
    for policies in (always(["101", "102", "103"]), None):
        assert values(select(policies, log)) == {"101": 0.2, "102": 0.8, "103": 0.4}
