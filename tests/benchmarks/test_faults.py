"""The fault run's verdict means something only if its witness can see a fault."""

from contextlib import closing

from benchmarks.witness import Witness
from tests.support import records
from upmrd.store.store import Store


def test_the_witness_sees_what_is_lost_changed_or_unsettled(tmp_path):
    witness = Witness(tmp_path)
    with closing(Store(tmp_path)) as store:
        store.cycles.publish_card(records.card(1), 0)
        store.cycles.save_plan(records.plan(), b"", 0)
        witness.inspect()
        assert not witness.faults
        store.execute("DELETE FROM plans")
        store.execute("DELETE FROM cards")
        store.cycles.publish_card(records.card(2), 0)
        witness.acknowledged.append(1.5)
        witness.inspect_the_end(86_400)
    assert witness.faults == {
        "cards 0: changed",
        "plans 0: lost",
        "declaration of 1.5 h: lost",
        "cycle 0: not settled in full",
    }
