"""Whether a response model can be trusted, in plain words."""

from typing import Any

from statclosure.report.verdict import Verdict

CLOSURE_ADVICE = (
    "Try smaller changes (data.design.forcing_change), more scenarios (data.design.training), "
    "longer training, or the emulator."
)
EMULATOR_ADVICE = "Try more scenarios, narrower ranges, or a shorter interval."
# Shares of the mean's response.
_SMALL, _POOR, _DROWNED = 0.05, 0.3, 0.5
_VISIBLE = 0.6  # of the noise: a smaller error of the model's own is lost in it


def verdict(error: float | None, noise: float | None, advice: str) -> Verdict:
    """From the response error of the mean, and what the truth's sampling noise alone would give."""
    if error is None:
        return Verdict("These scenarios have no response, so they cannot judge the model.", False)
    errs = f"the mean errs by {error:.1%} of its response"
    if noise is None:
        noise, errs = 0.0, f"{errs}, with whatever noise the truth has"
    else:
        errs += f", where the truth's own noise would give {noise:.1%}"
    beyond = max(0.0, error**2 - noise**2) ** 0.5
    if beyond > max(_VISIBLE * noise, _SMALL):
        word = "Do not rely on this model" if beyond > _POOR else "Use this model with care"
        return Verdict(f"{word}: {errs}. {advice}", True)
    if noise > _DROWNED:
        return Verdict(
            f"The truth is too noisy to judge this model: {errs}. Use more members.", False
        )
    if _VISIBLE * noise > _SMALL:
        errs += f", and would hide an error of up to {_VISIBLE * noise:.0%}"
    word = "near the noise" if beyond <= noise else "accurate"
    return Verdict(f"This model is {word}: {errs}.", False)


def verdict_on(scores: dict[str, Any], advice: str) -> str:
    name = "whole_mean" if "whole_mean_response_error" in scores else "mean"
    error, noise = (scores.get(f"{name}_response_{each}") for each in ("error", "noise"))
    return verdict(error, noise, advice).text
