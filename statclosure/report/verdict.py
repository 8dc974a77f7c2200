"""Whether a closure's long runs can be trusted, in plain words."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from statclosure.errors import DivergenceError, PoorClosureWarning

# The most that an accurate closure errs by, and how to say each error.
_LIMITS = {
    "std_error": (0.1, "its standard deviations err by up to {:.1%}"),
    "mean_error": (0.3, "its means err by up to {:.2f} standard deviations"),
    "distribution_error": (0.3, "up to {:.0%} of a distribution is misplaced"),
    "norm_mean_error": (0.1, "the mean size of its state errs by {:.1%}"),
    "amplitude_mean_error": (0.1, "its mean amplitude errs by {:.1%}"),
    "amplitude_std_error": (0.1, "the amplitude's standard deviation errs by {:.1%}"),
    "lost_chaos": (0.75, "it lacks {:.0%} of the truth's Lyapunov exponent"),
}
_USELESS = 3.0  # times a limit
_OUT_OF_STEP = 0.3  # an error of an autocorrelation


class Verdict(NamedTuple):
    text: str
    is_warning: bool

    def warn(self) -> None:
        if self.is_warning:
            warnings.warn(self.text, PoorClosureWarning, stacklevel=2)


def shortfall(errors: Mapping[str, float]) -> float:
    """The worst error over its limit. An accurate closure has 1 or less."""
    return max(_shares(errors).values())


def verdict(errors: Mapping[str, float], advice: str, noise: float = 0.0) -> Verdict:
    """From the errors of long runs, and the `noise` that sampling alone gives their `std_error`."""
    shares = _shares(errors)
    # The first two are always said, and the others when they are too large.
    said = [name for place, name in enumerate(shares) if place < 2 or not shares[name] <= 1]
    *parts, last = (_LIMITS[name][1].format(errors[name]) for name in said)
    errs = f"{', '.join(parts)}, and {last}."
    if all(share <= 1 for share in shares.values()):
        if (lagged := errors.get("autocorrelation_error", 0.0)) > _OUT_OF_STEP:
            errs += f" Its timing is less good: an autocorrelation errs by {lagged:.2f}."
        return Verdict(f"This closure has the truth's climate: {errs}", False)
    if noise > max(_LIMITS["std_error"][0] / 2, errors.get("std_error", 0.0) / 3):
        errs += (
            f" The true runs are so short that chance alone gives a standard deviation an error "
            f"of {noise:.0%}, so make them longer first."
        )
    is_usable = all(share <= _USELESS for share in shares.values())
    word = "Use this closure with care" if is_usable else "Do not rely on this closure"
    return Verdict(f"{word}: {errs} {advice}", True)


def blown_up(error: DivergenceError, runs: str, advice: str = "") -> Verdict:
    text = f"Do not rely on this closure: it diverged on the {runs}. {error} {advice}"
    return Verdict(text.strip(), True)


def _shares(errors: Mapping[str, float]) -> dict[str, float]:
    return {name: errors[name] / limit for name, (limit, _) in _LIMITS.items() if name in errors}
