"""The backward-forward system (4.22), solved numerically: the reference for its formulas."""

import math

import torch
from torch import Tensor, nn

from statclosure.closures.manifold.modal import Modal, ModalEquations
from statclosure.closures.manifold.parameterizations import QuasiStationary
from statclosure.closures.manifold.reduced import ReducedSystem, pairing_of
from statclosure.systems.system import State


class BackwardForward(nn.Module):
    """Runs the resolved modes back for τ_n by their linear equations, and each unresolved mode
    forward from zero under their interactions. With `frozen`, ξ stays as it is (4.41)."""

    def __init__(
        self,
        equations: ModalEquations,
        horizons: Tensor | float,
        *,
        frozen: bool = False,
        steps: int | None = None,
    ) -> None:
        super().__init__()
        self.equations, self.frozen = equations, frozen
        # dopri8 must land on the end, since its interpolation between steps is of lower order.
        adaptive = {"method": "dopri8", "rtol": 1e-12, "atol": 1e-13, "options": {"step_t": [0, 1]}}
        self.solver = {"method": "rk4", "options": {"step_size": 1 / steps}} if steps else adaptive
        horizons = torch.as_tensor(horizons, dtype=torch.float64)
        self.horizons = nn.Parameter(horizons.expand(equations.unresolved).clone())

    def forward(self, resolved: Modal) -> Modal:
        import torchdiffeq

        count, equations = self.equations.resolved, self.equations
        rates, forcing = equations.rates.to(resolved), equations.forcing.to(resolved)
        coupling, tau = equations.couplings.to(resolved), self.horizons[:, None]

        # Each mode has its own copy of ξ, and its own clock s = -τ_n x. Reading the forward
        # equation from s = 0 backward turns it into an integral, so one pass serves for both.
        def rate(x: Tensor, state: Tensor) -> Tensor:
            low = state[..., :count]
            drift = torch.zeros_like(low) if self.frozen else rates[:count] * low + forcing[:count]
            push = torch.einsum("nij,...ni,...nj->...n", coupling, low, low) + forcing[count:]
            faded = torch.exp(rates[count:] * self.horizons * x) * push
            return tau * torch.cat([-drift, faded[..., None]], dim=-1)

        start = nn.functional.pad(resolved, (0, 1))[..., None, :].repeat_interleave(
            len(tau), dim=-2
        )
        ends = torch.tensor([0.0, 1.0], dtype=torch.float64, device=resolved.device)
        solution = torchdiffeq.odeint(
            lambda x, state: torch.view_as_real(rate(x, torch.view_as_complex(state))),
            torch.view_as_real(start),
            ends,
            **self.solver,
        )
        return torch.view_as_complex(solution[-1])[..., count]


class OnTheFly(ReducedSystem):
    """Reduced equations that solve the backward-forward system anew at each evaluation."""

    has_program = False

    def __init__(self, equations: ModalEquations, horizon: float) -> None:
        none = torch.zeros(equations.unresolved)
        super().__init__(equations, QuasiStationary.forms(equations, none))
        steps = math.ceil(1 + horizon * float(equations.rates.abs().max()))
        self.unresolved = BackwardForward(equations, horizon, steps=steps).requires_grad_(False)
        self.equations, self.pairing = equations, pairing_of(equations)

    def lift(self, state: State) -> State:
        resolved = state.to(self.pairing) @ self.pairing
        modal = torch.cat([resolved, self.unresolved(resolved)], dim=-1)
        return self.equations.to_states(modal).to(state)

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        return self.equations.system(0.0, self.lift(state)) @ self.projection + forcing
