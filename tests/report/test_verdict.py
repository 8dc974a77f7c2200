import numpy as np
import pytest

from statclosure.analysis.climate import Climate
from statclosure.report.verdict import verdict

GOOD = {"std_error": 0.04, "mean_error": 0.1, "distribution_error": 0.1, "lost_chaos": 0.2}


@pytest.mark.parametrize(
    ("change", "opening", "cause"),
    [
        ({}, "This closure has the truth's climate", "4.0%"),
        ({"autocorrelation_error": 0.5}, "This closure has", "autocorrelation errs by 0.50"),
        ({"std_error": 0.11}, "Use this closure with care", "11.0%"),
        ({"lost_chaos": 1.0}, "Use this closure with care", "lacks 100%"),
        ({"mean_error": 2.0}, "Do not rely", "2.00 standard deviations"),
        ({"std_error": np.nan}, "Do not rely", "nan"),
    ],
)
def test_a_verdict_names_its_cause_and_advises_when_it_warns(change, opening, cause):
    text, is_warning = verdict(GOOD | change, "Try more.")
    assert text.startswith(opening) and cause in text
    assert is_warning == text.endswith("Try more.") == (not opening.startswith("This"))


def test_short_true_runs_take_the_blame_for_their_noise():
    truth, runs = np.random.default_rng(0).normal(size=(2, 1, 40, 8))
    climate = Climate(truth)
    assert "make them longer" in verdict(climate.errors(runs), "", climate.std_noise()).text


def test_a_ring_that_has_lost_its_symmetry_is_found_out_by_site():
    truth, runs = np.random.default_rng(0).normal(size=(2, 4, 5000, 2))
    runs *= np.sqrt([1.5, 0.5])
    pooled, each = (Climate(truth, homogeneous=True, by_site=x).errors(runs) for x in (False, True))
    assert pooled["std_error"] < 0.02
    assert each["std_error"] == pytest.approx(1 - 0.5**0.5, abs=0.02)
