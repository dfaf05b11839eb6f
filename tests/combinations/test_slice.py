"""A seeded slice of the combinations. ``python -m tests.combinations`` runs ten whole plans."""

import pytest

from tests.combinations.features import all_pairs, pairs_in, plan
from tests.combinations.identities import failures

CASES = plan(0)


def test_the_plan_holds_every_pair_of_options():
    assert set().union(*map(pairs_in, CASES)) == set(all_pairs())


@pytest.mark.slow
@pytest.mark.parametrize("number", range(12))
def test_the_identities_hold(number):
    assert failures(CASES[number], [0, number]) == {}, CASES[number]
