"""Compiled Runge-Kutta steps for any system with a program, on a CPU.

A block of members stays in the first-level cache through a whole stretch of steps. Blocks are
shared among plain threads: numba's own thread pool can hang a process that later forks.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from statclosure.solvers.kernel.blocks import compile_combination, compile_transposition
from statclosure.solvers.kernel.equations import Equations
from statclosure.solvers.kernel.loops import Code, Noise, Results, Stretch, run_blocks
from statclosure.solvers.kernel.machine_code import layout_for
from statclosure.solvers.kernel.normals import compile_draw
from statclosure.solvers.kernel.pieces import Inputs
from statclosure.solvers.kernel.projection import compile_mixing
from statclosure.solvers.kernel.stage import Stage, compile_stage
from statclosure.solvers.kernel.streams import padded
from statclosure.solvers.kernel.tally import Tally
from statclosure.solvers.moments import EnsembleMoments, merge_moments
from statclosure.solvers.step_plan import StepPlan
from statclosure.systems.system import State, System
from statclosure.workers import thread_pool

# The share of members that a thread takes at once. Being fixed, it makes the rounding of moments
# the same for any number of threads. A small system takes several, to be worth the call.
_MEMBERS_PER_TASK, _SMALL = 1024, 16
_BLOCKS = 6  # of the size of a state; see `run_blocks`


class Kernel:
    """Called like `runge_kutta.advance`, or like `advance_by_euler`, with the same result."""

    def __init__(self, equations: Equations, method: str) -> None:
        self.equations, self.is_euler = equations, method == "euler"

    def __call__(
        self, system: System, state: State, moves: StepPlan, directions: Tensor | None = None
    ) -> tuple[State, Tensor]:
        (rate, _, kick), size, times = self.equations, system.size, int(moves.is_output.sum())
        # With a tally, the axes between the members and the sites hold separate ensembles.
        ensembles = 1 if directions is None else state.shape[1:-1].numel()
        members = state.detach().reshape(-1, size)
        noise = _noise_of(moves, members)
        sources, is_noisy = len(noise.amplitudes), bool(noise.given.size or noise.streams.size)
        controls, widths = self._controls(system, moves, members)
        inputs = Inputs(size, widths, is_noisy)
        layout = layout_for(rate.length - rate.inputs + 4 * size, state.dtype)
        tally = None if directions is None else Tally(directions, layout)
        # These hold the code and its tables until the run is over.
        functions = (
            compile_transposition(size, layout, inward=True),
            compile_transposition(size, layout, inward=False),
            compile_combination(size, layout, kick is not None),
            compile_draw(sources, layout) if sources else None,
            compile_mixing(sources, size, layout) if noise.matrix.size else None,
            tally.function if tally else None,
        )
        stages = [compile_stage(each, inputs, layout) if each else None for each in (rate, kick)]
        take, give, combine, draw, mix, add_up = (x.address if x else 0 for x in functions)
        code = Code(take, give, combine, draw, mix, add_up, *map(_addresses, stages))
        stretch = Stretch(moves.sizes, moves.is_output, controls, self.is_euler)
        rows = max(rate.length, kick.length if kick else 0, sources)
        starts, moved = members.numpy(), members.new_empty(members.shape).numpy()
        outputs = members.new_empty(len(members), 0 if tally else times, size).numpy()

        def run(task: slice) -> EnsembleMoments | None:
            own = starts[task].copy()
            totals = (tally.matrix, *tally.arrays(times)) if tally else _empty(members, 2, 2, 4)
            own_noise, results = _share_of(noise, task), Results(outputs[task], *totals)
            # torch aligns its memory to a cache line, which whole-register loads need to be fast.
            work = members.new_zeros(_BLOCKS + -(-rows // size), size, layout.members)
            run_blocks(code, stretch, own_noise, own, results, work.numpy())
            moved[task], noise.streams[:, task] = own, own_noise.streams[:, : len(own)]
            return tally.moments(results.origins, results.sums, len(own)) if tally else None

        span = _MEMBERS_PER_TASK * min(4, max(1, _SMALL // size)) * ensembles
        tasks = [
            slice(first + each, first + span, ensembles)
            for each in range(ensembles)
            for first in range(0, len(members), span)
        ]
        with thread_pool(len(tasks)) as pool:
            parts = [each for each in (pool.map if pool else map)(run, tasks) if each]
        following = torch.from_numpy(moved).reshape(state.shape)
        if not tally:
            return following, torch.from_numpy(outputs).reshape(*state.shape[:-1], times, size)
        return following, _merged(parts, ensembles).reshape(
            2, *state.shape[1:-1], times, len(tally.places)
        )

    def _controls(
        self, system: System, moves: StepPlan, like: Tensor
    ) -> tuple[ndarray, tuple[int, ...]]:
        """One table of them all, and the values that each has in it."""
        schedules, parts = system.control_schedules, []
        is_steady = all(each.is_steady for each in schedules.values())
        for name in self.equations.controls:
            values = None if name is None else moves.controls[name].detach()
            # A quadratic system often has no forcing or no damping, whose terms are then spared.
            is_spared = system.noise_is_forcing and name and schedules[name].is_zero
            if values is None or (is_spared and not values.any()):
                values = like.new_empty(len(moves.sizes), 3, 0)
            parts.append(values[:1, :1] if is_steady else values)
        return torch.cat(parts, dim=-1).contiguous().numpy(), tuple(x.shape[-1] for x in parts)


def _noise_of(moves: StepPlan, members: Tensor) -> Noise:
    given, amplitudes, matrix = _empty(members, 3, 1, 2)
    streams = np.empty((0, len(members)), np.uint32)
    if moves.noise is not None:
        given = moves.noise.detach().reshape(-1, *members.shape).numpy()
    elif moves.source and moves.source.streams:
        streams = moves.source.streams.states
        amplitudes = moves.source.amplitude.detach().contiguous().numpy()
        if amplitudes.ndim > 1:
            matrix, amplitudes = amplitudes, np.ones_like(amplitudes[0])
    return Noise(given, streams, amplitudes, matrix)


def _share_of(noise: Noise, task: slice) -> Noise:
    streams = padded(noise.streams[:, task])
    return noise._replace(given=np.ascontiguousarray(noise.given[:, task]), streams=streams)


def _merged(parts: list[EnsembleMoments], ensembles: int) -> Tensor:
    """The mean and the variance of each ensemble, whose parts follow each other."""
    count = len(parts) // ensembles
    merged = [merge_moments(parts[first : first + count]) for first in range(0, len(parts), count)]
    return torch.stack([torch.stack([each.mean, each.variance]) for each in merged], dim=1)


def _empty(like: Tensor, *axes: int) -> tuple[ndarray, ...]:
    """Stand-ins of the usual types, so that numba compiles one loop for all."""
    return tuple(np.empty((0,) * each, like.numpy().dtype) for each in axes)


def _addresses(stage: Stage | None) -> tuple[int, int, int]:
    if stage is None:
        return 0, 0, 0
    return stage.function.address, stage.weights.data_ptr(), stage.indices.data_ptr()
