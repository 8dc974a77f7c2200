"""The memory of a manifold under multiplicative noise (van den Pol, Section 6.1).

Each quadratic coefficient of an unresolved mode n is multiplied by 1 + μ, where
dμ = -g μ dt - δ (1 + μ) ∘ dW and g = β_i + β_j - β_n. The thesis's M is (1 + μ) / g.
"""

from itertools import combinations_with_replacement, product

import torch
from torch.nn.functional import pad

from statclosure.closures.manifold.modal import ModalEquations, Polynomial
from statclosure.closures.manifold.reduced import Memory, Patterns, ReducedSystem, pairing_of
from statclosure.systems.multiplicative import MultiplicativeNoise

_FASTEST = (
    2.0  # g times the step. A faster coefficient forgets within a step, and stays at its mean.
)


def with_memory(
    equations: ModalEquations, polynomial: Polynomial, step: float, noise: float, calculus: str
) -> tuple[ReducedSystem, MultiplicativeNoise]:
    """The manifold, whose state is the resolved modes and then each μ; and its noisy equations.

    Where g has no positive real part, no stationary μ exists, and that coefficient is constant.
    """
    count, (rates, right, left) = equations.resolved, vars(equations.modes).values()
    fields = equations.to_fields(pad(polynomial[2], (count, 0)))
    weights = (fields @ left.T).unflatten(0, (count, count))
    pairing, blocks, centres = pairing_of(equations), [torch.zeros(0, 0).double()], [0.0] * count
    patterns: Patterns = {}
    for (i, j), n in product(
        combinations_with_replacement(range(count), 2), range(count, len(rates))
    ):
        gap, weight = (
            complex(rates[i] + rates[j] - rates[n]),
            weights[i, j, n] + (i != j) * weights[j, i, n],
        )
        if (
            gap.real <= 0
            or abs(gap) * step > _FASTEST
            or weight.abs() <= 1e-9 * weights.abs().max()
        ):
            continue
        parts = (1, 1j) if gap.imag else (1,)
        for a, b, (place, part) in product(
            range(count), range(count), enumerate(parts, len(centres))
        ):
            key, field = (
                (*sorted((a, b)), place),
                part * pairing[a, i] * pairing[b, j] * weight * right[:, n],
            )
            patterns[key] = patterns.get(key, 0) + field.real
        turning = torch.tensor([[gap.real, -gap.imag], [gap.imag, gap.real]], dtype=torch.float64)
        blocks.append(-turning[: len(parts), : len(parts)])
        centres += [-1.0, 0.0][: len(parts)]
    reduced = ReducedSystem(equations, polynomial, Memory(torch.block_diag(*blocks), patterns))
    gain = [1.0] * count + [-1.0] * (len(centres) - count)
    return reduced, MultiplicativeNoise(reduced, noise, centres, gain=gain, calculus=calculus)
