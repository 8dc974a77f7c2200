"""The equations (EMR), in standardised anomalies and with the sampling interval as time unit."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from statclosure.closures.multilayer.terms import MainTerms
from statclosure.data.series.seasons import seasonal_waves
from statclosure.graphs import Compilable, scan

Values = Float[Tensor, "*batch time variable"]
State = Float[Tensor, "*batch level*variable"]

# Loading the compiled loop takes as long as this many steps in torch.
_WORTH_COMPILING = 400


class Layers(Compilable):
    """x' = x + main·terms(x) + r_0, and r_m' = hidden_m·(x, r_0, ..., r_m) + r_(m+1).

    A state is (x, r_0, ..., r_(levels-1)), and the residual r_levels is white noise.
    """

    main: Tensor
    hidden: Tensor
    noise: Tensor

    def __init__(self, terms: MainTerms, most_levels: int) -> None:
        super().__init__()
        self.terms, self.size = terms, terms.size
        shapes = {
            "main": (self.size, terms.count),
            "hidden": (most_levels * self.size, (most_levels + 1) * self.size),
            "noise": (self.size, self.size),  # a square root of the covariance
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        self.levels = 0

    def get_extra_state(self) -> Tensor:
        """`levels` is no buffer, since reading one would wait for the device."""
        return torch.tensor(self.levels)

    def set_extra_state(self, state: Tensor) -> None:
        self.levels = int(state)

    def add_level(self, coefficients: Tensor) -> None:
        first = self.levels * self.size
        self.hidden[first : first + self.size, : coefficients.shape[1]] = coefficients
        self.levels += 1

    def transition(self) -> Float[Tensor, "state state"]:
        """All that is linear in a step of the state, except the main level's own terms."""
        count = self.levels * self.size
        own = self.hidden.new_ones(self.size).diag()
        own, shift = nn.functional.pad(own, (0, count)), own.new_ones(count).diag(self.size)
        return torch.cat([own, self.hidden[:count, : count + self.size]]) + shift

    def unfold(
        self, values: Values, seasons: Tensor
    ) -> tuple[Float[Tensor, "*batch time state"], Values]:
        """The state and the noise that explain a record (B.1). Each level loses the last time."""
        state = values[..., :-1, :]
        residual = values.diff(dim=-2) - self.terms(state, seasons[..., :-1]) @ self.main.T
        return self.unfold_hidden(state, residual)

    def unfold_hidden(
        self, state: Values, residual: Values
    ) -> tuple[Float[Tensor, "*batch time state"], Values]:
        """The same from x and r_0, in which it is linear."""
        for rows in self.hidden.split(self.size)[: self.levels]:
            state = torch.cat([state, residual], dim=-1)[..., :-1, :]
            residual = residual[..., 1:, :] - state @ rows[:, : state.shape[-1]].T
        return state, residual

    def start(self, past: Values, seasons: Tensor) -> State:
        """The state at the first of `levels` + 1 times. From it, x passes through the others."""
        # The value after the last one shapes only the noise.
        padded = torch.cat([past, past[..., -1:, :]], dim=-2)
        return self.unfold(padded, nn.functional.pad(seasons[..., : self.levels + 1], (0, 1)))[0][
            ..., 0, :
        ]

    def forward(
        self, state: State, seasons: Tensor, noise: Values, floor: Values | None = None
    ) -> tuple[State, Values]:
        """The last state, and x after each step. `seasons` are those before the steps."""
        inputs = (state, noise, self.main, self.hidden)
        needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        is_shared = seasons.ndim == 1 and state.ndim == 2
        if is_shared and len(seasons) >= _WORTH_COMPILING and state.is_cpu and not needs_gradient:
            return self._compiled(state, seasons, noise, floor)
        by_step = [noise.movedim(-2, 0), seasons.movedim(-1, 0)]
        by_step += [] if floor is None else [floor.movedim(-2, 0)]
        constants, outputs = (self.terms, self.main.T, self.transition().T), []
        for last, values in scan(self, _step, constants, state, *by_step):  # noqa: B007
            outputs.append(values)
        return last, torch.stack(outputs, dim=-2)

    def _compiled(
        self, state: State, seasons: Tensor, noise: Values, floor: Values | None
    ) -> tuple[State, Values]:
        from statclosure.closures.multilayer.kernel import run  # numba is slow to import

        state, outputs = state.detach().clone(), noise.new_empty(noise.shape)
        floor = noise.new_full(noise.shape[-2:], -torch.inf) if floor is None else floor
        waves = seasonal_waves(seasons, self.terms.harmonics).to(state)
        tensors = (self.transition(), self.main, self.terms.factors, waves, noise, floor)
        run(
            state.numpy(),
            outputs.numpy(),
            *(each.detach().contiguous().numpy() for each in tensors),
        )
        return state, outputs


def _step(
    constants: tuple[MainTerms, Tensor, Tensor],
    state: State,
    kick: Tensor,
    season: Tensor,
    floor: Tensor | None = None,
) -> tuple[State, Tensor]:
    (terms, main, transition), size = constants, kick.shape[-1]
    drift = terms(state[..., :size], season) @ main
    state = state @ transition + nn.functional.pad(kick, (state.shape[-1] - size, 0))
    values = state[..., :size] + drift
    values = values if floor is None else values.maximum(floor)
    return torch.cat([values, state[..., size:]], dim=-1), values
