import json
import math

import pytest

from tests.support import records
from upmrd.model.offer import Item, RateCard
from upmrd.model.tenant import Pricing
from upmrd.records.base import to_json
from upmrd.records.cards import Offer

CARDS = [
    RateCard("log", 0.33, 24),
    RateCard("menu", items=(Item(2, 0.6), Item(6, 1.0))),
    RateCard("none", 0.0),
    RateCard("menu"),
]


@pytest.mark.parametrize("card", CARDS)
def test_a_card_survives_its_json(card):
    assert Offer(**json.loads(to_json(Offer.of(card, 0.25, Pricing(requests_per_unit=100))))).card == card


def test_a_figure_that_is_not_a_number_is_never_written_as_null():
    with pytest.raises(ValueError, match="Out of range"):
        to_json(records.decision().model_copy(update={"power_kw": math.nan}))


def test_a_reason_that_names_a_file_in_another_encoding_is_kept():
    decision = records.decision(b"caf\xe9.csv: no such file".decode(errors="surrogateescape"))
    assert type(decision)(**json.loads(to_json(decision))) == decision
