"""What pages while the fleet has an open page."""

import pytest

from tests.test_fleet_alarm import MENDED, deployed, hour
from tests.test_pages import page  # noqa: F401


def with_faults(records, factors):
    """`factors` has the factor on a series' error at one step."""
    factors = {(key, hour(step)): factor for (key, step), factor in factors.items()}
    return [r | {"residual": r["residual"] * factors.get((r["key"], r["ts"]), 1)} for r in records]


@pytest.mark.parametrize("growth", [1.6, 100])
def test_a_fault_far_graver_than_the_fleets_pages(page, growth):  # noqa: F811
    faults = {("k7", MENDED - 4): 1e6, ("k9", MENDED - 2): 1e6, ("k11", MENDED - 3): 3}
    pages = page(with_faults(deployed(growth), faults))
    assert [key for key, state in pages if state == "raised"] == ["", "k7", "k9"]
    assert sorted(key for key, state in pages if state == "cleared") == ["", "k7", "k9"]


def test_a_fleet_that_gets_far_worse_pages_again_but_not_for_each_series(page):  # noqa: F811
    pages = page(with_faults(deployed(1.6), {(f"k{i}", MENDED - 4): 1e6 for i in range(120)}))
    assert 1 < [state for _, state in pages].count("raised") <= 6


def test_grave_faults_at_different_times_are_not_the_fleets(page):  # noqa: F811
    faults = {(f"k{i}", MENDED - 9 + i): 1e6 for i in range(8)}
    pages = page(with_faults(deployed(2.2), faults), "--page-budget", "1000/1d")
    assert [key for key, state in pages if state == "raised"][-8:] == [key for key, _ in faults]


def test_a_fleet_whose_times_differ_does_not_page_for_each_series(page):  # noqa: F811
    pages = page(deployed(1000, jitter=0.5), "--page-budget", "100/1d")
    assert 1 <= [state for _, state in pages].count("raised") <= 7
