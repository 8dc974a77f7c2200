"""The closure with its memory as one system, so that every solver and the kernel can run it."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from statclosure.closures.manifold.fourier import ReducedWaves
from statclosure.closures.manifold.reduced import ReducedSystem, in_pieces
from statclosure.closures.multilayer.model import MultilayerClosure
from statclosure.closures.system_step import flow_under_noise
from statclosure.data.series.seasons import seasonal_waves
from statclosure.solvers.fixed_step import flow
from statclosure.solvers.step_plan import locate
from statclosure.systems.forced import ForcedSystem
from statclosure.systems.program import Program, Rows
from statclosure.systems.system import State

Joint = Float[Tensor, "*batch time joint"]  # x, r and e

# Each stage's place in a step, and its weight.
_STAGES = {"euler": [(0.0, 1.0)], "rk4": [(0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)]}
# An interval's flow joins the program if it has this few terms, or terms times members. Otherwise
# a kernel of its own gains more than the call costs.
_SHORT_FLOW, _SMALL_WORK = 1000, 2**19
_BLOCK = 8  # members, which the kernel runs even if there is one


class WithMemory(ForcedSystem):
    """A map over one interval, written as the rate with which one Euler step makes that map.

    A state holds x, r and e, standardised as z, at the last `levels` + 1 times; and then what the
    memory's main level left unexplained between those times. Its forcing is the memory's noise.

    Args:
        resolved: the equations of x, without noise.
        solver: their step and method.
        memory: the multilayer model of z.
        patterns: the fields of e.
        past: x, r and e at `levels` + 1 times, from which it will start.
    """

    method = "euler"
    advice = "The closure or its memory is unstable."

    mean: Tensor
    scale: Tensor
    weights: Tensor
    patterns: Tensor

    def __init__(
        self,
        resolved: ReducedSystem | ReducedWaves,
        solver: dict[str, Any],
        memory: MultilayerClosure,
        patterns: Tensor,
        past: Joint,
    ) -> None:
        layers, interval = memory.layers, memory.interval
        size, unit = (
            (2 * layers.levels + 1) * layers.size,
            layers.noise.new_ones(layers.size).diag(),
        )
        kicks = memory.ensembles.kicks(unit, unit.new_zeros(layers.size)).T * interval**0.5
        super().__init__(size, noise=pad(kicks, (0, 0, 0, size - layers.size)))
        self.resolved, self.solver, self.layers, self.interval = resolved, solver, layers, interval
        for name, values in zip(("mean", "scale"), memory.scaling, strict=True):
            self.register_buffer(name, values.to(past))
        self.register_buffer("patterns", patterns)
        self.register_buffer("weights", self._weights())
        self._like = past[..., -1, : resolved.size].detach()
        self._torch_flow = flow_under_noise(resolved, self._like, interval, **solver)

    def reduce(self, past: Joint) -> State:
        values = (past - self.mean) / self.scale
        residuals = values.diff(dim=-2) - self._drift(values[..., :-1, :])
        return torch.cat([values, residuals], dim=-2).flatten(-2)

    def newest(self, state: State) -> Tensor:
        """z at the last time."""
        return state.narrow(-1, self.layers.levels * self.layers.size, self.layers.size)

    def lift(self, values: Tensor) -> Float[Tensor, "*batch site"]:
        """The full state, from z."""
        joint, count = self.mean + self.scale * values, self.resolved.size
        lift: Callable[[Tensor], Tensor] = self.resolved.lift
        lift = lift if torch.compiler.is_compiling() else partial(in_pieces, lift)
        return lift(joint[..., :count]) + joint[..., 2 * count :] @ self.patterns

    def tendency(self, state: State, forcing: State, damping: State) -> State:
        now = self.newest(state)
        resolved = (self.mean + self.scale * now)[..., : self.resolved.size]
        if resolved.requires_grad or not resolved.is_cpu or torch.compiler.is_compiling():
            flowed = self._torch_flow(resolved, None)
        else:
            flowed = self._kernel_flow(resolved)
        kick = forcing.expand_as(state)[..., : self.layers.size]
        sources = torch.cat([state, self._drift(now), kick, flowed], dim=-1)
        return sources @ self.weights[1:] + self.weights[0]

    @property
    def has_program(self) -> bool:  # type: ignore[override]
        if self.solver["method"] not in _STAGES or not self.resolved.has_program:
            return False
        if (rate := self.resolved.program).squares:  # Each stage's would be compiled anew.
            return False
        terms = len(self._steps) * len(_STAGES[self.solver["method"]]) * len(rate.terms.weight)
        return terms <= _SHORT_FLOW or terms * (self._like[..., 0].numel() + _BLOCK) <= _SMALL_WORK

    @cached_property
    def program(self) -> Program:
        program, layers, count = Program(self.size), self.layers, self.resolved.size
        one, now = program.one, self.newest(program.state)

        def combined(weights: Tensor, *rows: Rows) -> Rows:
            return program.add_forms(weights.cpu()[:, None], one, torch.cat(rows))

        scaling = torch.cat([self.mean[:, None], self.scale.diag()], dim=1)[:count]
        flowed = self._add_flow(program, combined(scaling, one, now))
        products = program.add_products(*now[layers.terms.factors.cpu()])
        waves = seasonal_waves(self.mean.new_zeros(()), layers.terms.harmonics).to(self.mean)
        seasonal, quadratic = layers.main.tensor_split([layers.terms.linear_count], dim=1)
        main = torch.cat([waves @ seasonal.unflatten(1, (len(waves), -1)), quadratic], dim=1)
        drift, kick = combined(main, one, now, products), program.forcing[: layers.size]
        combined(self.weights.T, one, program.state, drift, kick, flowed)
        return program

    @cached_property
    def _kernel_flow(self) -> Callable[[State], State]:
        return flow(self.resolved, self._like, self.interval, **self.solver)

    @property
    def _steps(self) -> list[float]:
        """Those of the resolved modes in an interval."""
        step = self.solver["step"]
        whole, fraction = (x[1] for x in locate(np.array([0, self.interval]), step))
        return [step] * whole + [step * float(fraction)] * bool(fraction)

    def _add_flow(self, program: Program, state: Rows) -> Rows:
        stages = _STAGES[self.solver["method"]]
        none = program.add_products(program.one.expand(len(state)), program.one, 0.0)

        def along(state: Rows, rates: list[Rows], lengths: list[float]) -> Rows:
            rows, weights = torch.stack([state, *rates], dim=1), np.r_[1.0, lengths]
            return program.add_products(rows, program.one, torch.tensor(weights), summed=True)

        for size in self._steps:
            rates: list[Rows] = []
            for place, _ in stages:
                stage = along(state, rates[-1:], [place * size]) if rates else state
                rates.append(program.add_program(self.resolved.program, stage, none, none))
            state = along(state, rates, [weight * size for _, weight in stages])
        return state

    def _drift(self, values: Tensor) -> Tensor:
        return self.layers.terms(values, values.new_zeros(())) @ self.layers.main.T

    def _weights(self) -> Float[Tensor, "source state"]:
        """The rate is linear in 1, the state, the main level's drift, the kick and x's flow."""
        size, count, levels = self.layers.size, self.resolved.size, self.layers.levels
        widths = [1, self.size, size, size, count]
        one, state, drift, kick, flowed = self.mean.new_ones(sum(widths)).diag().split(widths, -1)
        values, residuals = state.unflatten(-1, (-1, size)).tensor_split([levels + 1], dim=-2)
        # The next residual is the one that makes the last level's noise equal the kick.
        without = self.layers.unfold_hidden(values, pad(residuals, (0, 0, 0, 1)))[1][:, 0]
        expected = values[:, -1] + drift
        own = (expected + kick - without)[:, count:]
        missed = (one * self.mean[count:] + self.scale[count:] * own)[:, :count]
        resolved = (flowed + missed - one * self.mean[:count]) / self.scale[:count]
        newest = torch.cat([resolved, own], dim=-1)
        pairs = (values, newest), (residuals, newest - expected)
        following = [torch.cat([old, new[:, None]], dim=1)[:, 1:] for old, new in pairs]
        return (torch.cat(following, dim=1).flatten(1) - state) / self.interval
