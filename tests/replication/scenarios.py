"""Steps that scenarios on the simulator share. Its checker checks each, and `settle` the end."""

from tests.simulator.cluster import Cluster


def quiet_pair(**settings):
    """A pair that has traded a little, with `a` leading and nothing on its way."""
    cluster = Cluster(**settings)
    cluster.clock.calm = True
    cluster.clock.run(0.6)
    cluster.settle()
    assert cluster.primary == "a"
    return cluster


def unanswered(cluster):
    session = cluster.traders[0].session
    return session.last_request - session.answered


def trade(cluster, batches=1):
    for _ in range(batches):
        cluster.trade()
        cluster.expect(lambda: not unanswered(cluster), "an answer should come")


def promote(cluster, name, force=False):
    """Return the refusal, or nothing."""
    promotion = cluster.nodes[name].logic.promote(force)
    cluster.expect(lambda: promotion.done, "the promotion should end")
    return promotion.refusal


def kill_both(cluster):
    for node in cluster.nodes.values():
        node.kill()


def expect_fork(cluster):
    """Wait until both nodes have halted for an operator's choice of history."""

    def have_halted():
        return all("that the other lacks" in node.logic.note for node in cluster.nodes.values())

    cluster.expect(have_halted, "both nodes should halt")


def set_aside(cluster, name):
    """Return the reasons for which a node has set parts of its journal aside."""
    return {label.partition("-")[2] for label, _, _ in cluster.drives[name].journal.aside}
