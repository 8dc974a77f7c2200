"""The main level under the energy-conserving constraints of Appendix C."""

from collections import defaultdict
from itertools import combinations

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

from statclosure.checks import require_memory
from statclosure.closures.multilayer.regression import BlockSums, Coefficients
from statclosure.closures.multilayer.terms import MainTerms

CONSTRAINTS = ("none", "energy", "dissipative")


def constrained(sums: BlockSums, penalties: Tensor, terms: MainTerms, kind: str) -> Coefficients:
    """Least squares in which x·B(x, x) = 0 (C.1 to C.3), by Lagrange multipliers.

    "dissipative" also makes the linear part skew, apart from a diagonal that damps (C.4, C.5).
    """
    size, count = terms.size, terms.count
    # Each constraint is a list of coefficients whose sum is zero, or at most zero.
    monomials = defaultdict(list)
    for term, pair in enumerate(terms.factors.T.tolist(), start=terms.linear_count):
        for equation in range(size):
            monomials[tuple(sorted((equation, *pair)))].append(equation * count + term)
    zero, damping = list(monomials.values()), []
    if kind == "dissipative":
        zero += [[i * count + 1 + j, j * count + 1 + i] for i, j in combinations(range(size), 2)]
        damping = [[i * count + 1 + i] for i in range(size)]
    free = sums.solve(penalties)
    if not (rows := zero + damping):
        return free
    require_memory(48 * len(rows) ** 2, f"{len(rows):,} constraints")
    matrix = scipy.sparse.lil_array((len(rows), size * count))
    for row, places in enumerate(rows):
        matrix[row, places] = 1
    gram, matrix = sums.parts()[0], matrix.tocsr()
    matrices = gram + torch.diag_embed((penalties + 1e-13) * gram.diagonal())
    response = scipy.sparse.block_diag(list(matrices.inverse().numpy()), "csr") @ matrix.T
    coefficients = free.flatten().numpy()
    multipliers = _multipliers((matrix @ response).toarray(), matrix @ coefficients, len(zero))
    coefficients = coefficients - response @ multipliers
    for places in zero:  # to round-off, however ill-conditioned the solve was
        coefficients[places] -= coefficients[places].mean()
    return torch.from_numpy(coefficients).reshape(size, count)


def _multipliers(curvature: np.ndarray, excess: np.ndarray, equalities: int) -> np.ndarray:
    """The minimum of λ·curvature·λ / 2 - excess·λ, where those of the bounds are not negative."""
    lower = scipy.linalg.cholesky(curvature, lower=True)
    target = scipy.linalg.solve_triangular(lower, excess, lower=True)
    if equalities < len(target):
        corner = lower.T[equalities:, equalities:]
        target[equalities:] = corner @ scipy.optimize.nnls(corner, target[equalities:])[0]
    return scipy.linalg.solve_triangular(lower.T, target)
