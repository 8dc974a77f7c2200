"""Codes for "missing" that could as well be data. The user is told, and can decide."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import xarray as xr

from statclosure.checks import require_choice
from statclosure.errors import InputError
from statclosure.io.missing import without_codes, without_declared

Codes: TypeAlias = float | str | Sequence[float | str]
Missing: TypeAlias = Codes | Mapping[str, Codes] | None

_NEGATIVE_CODES = (-0.99, -0.999, -1, -9, -9.9, -9.99, -9.999)
_IS_JUDGED = "statclosure_codes_judged"  # in a variable's encoding, lest a part be judged anew


@dataclass(frozen=True)
class Choices:
    """The codes that the user names: for some variables, or under None for all."""

    numbers: dict[str | None, list[float]]
    words: frozenset[str]

    @classmethod
    def of(cls, missing: Missing) -> Self:
        given: dict[str | None, Any] = {} if missing is None else {None: missing}
        if isinstance(missing, Mapping):
            given = {str(name): codes for name, codes in missing.items()}
        numbers, words = {}, set()
        for name, codes in given.items():
            is_one = isinstance(codes, str) or not isinstance(codes, Iterable)
            codes = [codes] if is_one else list(codes)
            numbers[name] = [_as_code(each) for each in codes]
            words |= {each.strip() for each in codes if isinstance(each, str)}
        return cls(numbers, frozenset(words))

    def applied(self, series: xr.Dataset, wanted: list[str]) -> xr.Dataset:
        """The series in float64, with NaN for its codes. One warning lists those in doubt."""
        for name in () if wanted else self.numbers.keys() - {None}:
            require_choice(name, map(str, series), "variable in missing")
        variables, doubts = {}, []
        for key, each in series.data_vars.items():
            codes = self.numbers.get(str(key), self.numbers.get(None))
            if codes is None and each.encoding.get(_IS_JUDGED):
                variables[key] = each.variable.astype(np.float64, copy=False)
            else:
                values, found = _judged(each.values, codes)
                variables[key] = each.variable.copy(data=values)
                doubts += [(str(key), code, is_taken) for code, is_taken in found]
            variables[key].encoding = {_IS_JUDGED: True}
        if doubts:
            warnings.warn(_warning(doubts), stacklevel=4)
        return series.assign(variables)


def _as_code(code: Any) -> float:
    try:
        return float(code)
    except (TypeError, ValueError):
        if isinstance(code, str):
            return np.nan
        raise InputError(f"missing must hold numbers or words, not {code!r}.") from None


def _judged(
    given: np.ndarray, codes: list[float] | None
) -> tuple[np.ndarray, list[tuple[float, bool]]]:
    """The values, and each code in doubt with whether it is taken for missing."""
    given = without_declared(given, codes or ())
    if codes == []:
        return given, []
    values = without_codes(given)
    is_known = ~np.isnan(values)
    known = values[is_known]
    # A flood may just reach 999.
    lost = np.unique(given[~is_known & (given > 0) & (given < 2 * known.max(initial=0))])
    doubts = [(float(code), True) for code in lost]
    for code, is_taken in _small_codes(known) if codes is None and known.size else ():
        values = without_declared(values, [code] * is_taken)
        doubts.append((code, is_taken))
    return values, doubts


def _small_codes(known: np.ndarray) -> Iterator[tuple[float, bool]]:
    """99 far above the other values, and such as -1 among values that are never negative."""
    if known.max() == 99:
        others = known[known < 99]
        size = abs(others).max(initial=0)
        if not others.size or size + np.ptp(others) / 2 < 99:
            is_taken = bool(size * (2 if len(known) - len(others) > 1 else 3) < 99)
            known = others if is_taken else known
            yield 99, is_taken
    least = known.min(initial=0)
    for code in _NEGATIVE_CODES:
        if np.float32(least) == np.float32(code):
            others = np.sort(known[known > least])
            count = len(known) - len(others)
            if len(np.unique(others)) > 2 and others[0] >= 0:  # -1, 0 and 1 are phases
                is_taken = not _is_a_tail(code, count, others)
                if is_taken or count > 1:
                    yield code, is_taken


def _is_a_tail(code: float, count: int, others: np.ndarray) -> bool:
    """Whether the sorted `others` thin out towards the code, as temperatures in a mild place do."""
    if code == -1 and others[0] == 0 and not (others % 1).any():
        zeros, ones = (others == 0).sum(), (others == 1).sum()
        return bool(count <= 2 * zeros + 2 and zeros <= 2 * ones + 2)
    return count == 1 and bool(others[0] - code <= 2 * np.ptp(others[:5]))


def _warning(doubts: list[tuple[str, float, bool]]) -> str:
    def listed(wanted: bool) -> str:
        found = [f"{code:g} in {name}" for name, code, is_taken in doubts if is_taken == wanted]
        return ", ".join(found[:12]) + ", …" * (len(found) > 12)

    name, code, _ = doubts[0]
    return (
        f"Taken for missing: {listed(True)}. " * bool(listed(True))
        + f"Kept, but perhaps a code for missing: {listed(False)}. " * bool(listed(False))
        + f"To decide, pass missing={{{name!r}: [{code:g}]}}, or an empty list to keep it."
    )
