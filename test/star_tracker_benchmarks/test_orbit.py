"""How flights through the hard scenes are scored."""

from dataclasses import replace

from star_tracker.simulation.layers import NightEarth
from star_tracker.simulation.scenes import SCENES
from star_tracker_benchmarks.flights import Flights
from star_tracker_benchmarks.harness import Plan

PLAN = Plan(seed=0, quick=False, frames=None)


def test_a_clean_flight_is_cold_once_and_near_its_bound():
    flights = Flights(PLAN, "clean", replace(SCENES["array"], flown_deg_s=0.1), 2, 5)
    assert (len(flights.cold_ms), len(flights.locked_ms), flights.rate.trials) == (2, 8, 8)
    attitudes, _, _, wrong, rates, by_bound, _, wrong_rates = flights.cells()
    assert (attitudes, wrong, rates, wrong_rates) == ("100.0%", 0, "100.0%", 0)
    assert 0.4 < by_bound < 2.5


def test_a_flight_with_no_sky_stays_cold_and_counts_its_refusals():
    scene = replace(SCENES["array"], layers=(NightEarth(share=1, towns=0),))
    flights = Flights(PLAN, "dark", scene, 1, 3)
    assert (len(flights.cold_ms), flights.locked_ms) == (3, [])
    assert flights.cells()[0] == flights.cells()[4] == "0.0%"
