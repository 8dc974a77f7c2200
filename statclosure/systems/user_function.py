"""Calling a user's rate or noise, and saying what is wrong with it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor

from statclosure.checks import suggest
from statclosure.errors import InputError, StatclosureError

Function = Callable[[Tensor, Mapping[str, Tensor]], Tensor]

_ADVICE = (
    "States are (..., variable): take a variable as u[..., 0], a control as c[name][..., 0], and "
    "join the results by torch.stack([...], dim=-1)."
)


def unknown_control(name: object, known: Mapping[str, object], system: str) -> InputError:
    advice = suggest(str(name), known) if known else "Declare it, as in controls={name: value}."
    return InputError(f"{system} has no control '{name}'. {advice}")


class _Controls(dict[str, Tensor]):
    system: str

    def __missing__(self, name: str) -> NoReturn:
        raise unknown_control(name, self, self.system)


@dataclass
class Caller:
    """Calls one function of a system, and keeps what it learns of it. It holds no parameters."""

    role: str
    system: str
    may_broadcast: bool = False
    # A function that holds a matrix or a network works in one float type alone.
    only_dtype: torch.dtype | None = None
    is_probed: bool = False

    @property
    def needs_probe(self) -> bool:
        return not (
            self.is_probed or torch.compiler.is_dynamo_compiling()
        )  # A graph has no values.

    def __call__(self, function: Function, state: Tensor, controls: Mapping[str, Tensor]) -> Tensor:
        if state.ndim == 1:  # As a batch, so that c[name] * u[..., 0] has the shape of u[..., 1].
            return self(function, state[None], controls)[0]
        try:
            value = self._in_working_dtype(function, state, controls)
        except (StatclosureError, torch.OutOfMemoryError):
            raise
        except (RuntimeError, TypeError, IndexError, ValueError) as error:
            raise self._refusal(
                f"failed on states of shape {tuple(state.shape)}: {str(error).rstrip('.')}"
            ) from error
        if not isinstance(value, Tensor) or value.is_complex():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise self._refusal(f"must return a real torch tensor, not {found}")
        if value.shape != state.shape:
            if not (self.may_broadcast and _spreads_over(value, state)):
                raise self._refusal(
                    f"must return the shape of the states, {tuple(state.shape)}, "
                    f"but returns {tuple(value.shape)}"
                )
            value = value.expand_as(state)
        return value if value.dtype == state.dtype else value.to(state.dtype)

    @torch.no_grad()
    def probe(self, function: Function, state: Tensor, controls: Mapping[str, Tensor]) -> None:
        """Catch, near a state, the slips that an ensemble of an unlucky size would hide."""
        size = state.shape[-1]
        members = state.detach().reshape(-1, size)[0].repeat(3 if size == 2 else 2, 1)
        first = {name: x.reshape(-1, x.shape[-1])[0] for name, x in controls.items()}
        among_equals = self(function, members, first)[0].clone()
        members[1:] += (1 + members[1:].abs()) * torch.linspace(0.1, 0.2, size).to(members)
        among_others = self(function, members, first)[0]
        if not torch.allclose(among_equals, among_others, equal_nan=True):
            raise self._refusal(
                "must depend on a member's own state alone, but is random or mixes the members, "
                "as u[0], u.sum() and u.roll(1) do"
            )
        self.is_probed = True

    def _in_working_dtype(
        self, function: Function, state: Tensor, controls: Mapping[str, Tensor]
    ) -> Tensor:
        try:
            return self._call(function, state, controls, self.only_dtype)
        except RuntimeError as error:
            tried = self.only_dtype or state.dtype
            other = torch.float32 if tried == torch.float64 else torch.float64
            try:
                value = self._call(function, state, controls, other)
            except RuntimeError:
                raise error from None
            self.only_dtype = other
            return value

    def _call(
        self,
        function: Function,
        state: Tensor,
        controls: Mapping[str, Tensor],
        dtype: torch.dtype | None,
    ) -> Tensor:
        if dtype and dtype != state.dtype:
            state, controls = state.to(dtype), {name: x.to(dtype) for name, x in controls.items()}
        named = _Controls(controls)
        named.system = self.system
        return function(state, named)

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"The {self.role} of {self.system} {fault}. {_ADVICE}")


def _spreads_over(value: Tensor, state: Tensor) -> bool:
    """Whether it is one number or profile, for all members or for each."""
    pairs = zip(value.shape[::-1], state.shape[::-1], strict=False)
    return value.ndim <= state.ndim and all(ours in (1, theirs) for ours, theirs in pairs)
