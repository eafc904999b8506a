"""Which nodes get tasks, in outages too long to wait for. test_lost_link.py has real ones."""

import socket

from hypothesis import given
from hypothesis import strategies as st

from cklpe.sweep.execution.nodes import Change, Node, Outages, _survey
from tests.launching import free_port

NONE = frozenset()


def survey(silent="", dead="", workers="ab"):
    """A head without CPUs, and a worker for each letter."""
    nodes = [Node(name, name, True, name not in silent + dead, name in dead) for name in workers]
    return [Node("head", "head", has_cpus=False, answers=True, dead=False), *nodes]


def test_a_silent_node_is_lost_once_though_ray_later_calls_it_dead(capsys):
    outages = Outages()
    assert outages.update(survey(), 0) is None
    assert outages.update(survey(silent="b"), 10) == Change(frozenset("b"), lost=True)
    assert outages.update(survey(silent="b"), 20) is None
    assert outages.update(survey(dead="b"), 70) is None
    assert outages.update(survey(dead="b"), 700) is None
    assert capsys.readouterr().out.count("The node at b does not answer") == 1


def test_a_node_that_is_back_waits_as_long_as_it_was_gone():
    outages = Outages()
    for now in 9, 20, 30:
        outages.update(survey(silent="b"), now)
    assert outages.update(survey(), 59) is None
    assert outages.update(survey(), 61) == Change(NONE)


def test_a_flapping_link_costs_one_resending_and_two_minutes_at_most():
    outages = Outages()
    surveys = [survey(silent="b" if now % 10 == 0 else "") for now in range(0, 1001, 5)]
    changes = [outages.update(nodes, 5 * step) for step, nodes in enumerate(surveys)]
    assert [change for change in changes if change] == [Change(frozenset("b"), lost=True)]
    assert outages.update(survey(), 1121) == Change(NONE)


def test_the_only_worker_keeps_its_tasks_until_it_is_back_or_dead():
    outages = Outages()
    assert outages.update(survey(silent="a", workers="a"), 10) is None
    assert outages.update(survey(workers="a"), 11) == Change(NONE, rejoined=True)
    assert outages.update(survey(dead="a", workers="a"), 90) == Change(frozenset("a"), lost=True)


@given(st.lists(st.tuples(st.text("abc", max_size=3), st.integers(1, 60))))
def test_while_a_worker_answers_one_is_used_and_no_silent_one(steps):
    outages = Outages()
    avoided = NONE
    now = 0
    for silent, pause in steps:
        now += pause
        if change := outages.update(survey(silent, workers="abc"), now):
            assert change.lost == bool(change.avoided - avoided)
            avoided = change.avoided
        if set(silent) != set("abc"):
            assert set(silent) <= avoided < set("abc")


def test_a_survey_leaves_out_nodes_that_cannot_have_had_a_task():
    from ray.core.generated.common_pb2 import NodeDeathInfo

    def entry(name, port, death=None):
        place = {"NodeID": name, "NodeManagerAddress": "127.0.0.1", "NodeManagerPort": port}
        return place | {"Alive": not death, "DeathReason": death, "Resources": {}}

    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        entries = [
            entry("well", port),
            entry("silent", free_port()),
            entry("preempted", port, NodeDeathInfo.AUTOSCALER_DRAIN_PREEMPTED),
            entry("idle", port, NodeDeathInfo.AUTOSCALER_DRAIN_IDLE),
            entry("old", port, NodeDeathInfo.UNEXPECTED_TERMINATION),
        ]
        found = {node.id: node.answers for node in _survey(lambda: entries, gone_before={"old"})}
    assert found == {"well": True, "silent": False, "preempted": False}
