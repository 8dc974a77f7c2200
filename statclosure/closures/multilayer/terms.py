"""The terms of the main level, and which of them share a penalty."""

from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from statclosure.checks import require_choice
from statclosure.data.series.seasons import seasonal_waves
from statclosure.errors import InputError

MOST_TERMS = 1000
# The groups of coefficients. Cross-validation gives each of the last six its own ridge.
LEFT_OUT, FREE, CROSS, SEASONAL, SEASONAL_CROSS, PRODUCT, TO_LEADING, FROM_LEADING = range(-2, 6)
GROUPS = {
    "cross": CROSS,
    "seasonal": SEASONAL,
    "seasonal_cross": SEASONAL_CROSS,
    "product": PRODUCT,
    "to_leading": TO_LEADING,
    "from_leading": FROM_LEADING,
}


class MainTerms(nn.Module):
    """(1, x) times each seasonal wave, and then products of two variables.

    Args:
        quadratic: whether every equation has every product; or the chosen terms, each as the names
            of its equation and of its two factors.
        leading: variables whose links to the others form groups of their own. Hindcasts are judged
            by the first.
    """

    factors: Int[Tensor, "2 product"]

    def __init__(
        self,
        names: list[str],
        harmonics: int,
        quadratic: bool | Sequence[Sequence[str]],
        leading: Sequence[str],
    ) -> None:
        super().__init__()
        self.size, self.harmonics = size, _ = len(names), harmonics
        chosen = [] if isinstance(quadratic, bool) else quadratic
        if any(isinstance(term, str) or len(term) != 3 for term in chosen):
            raise InputError(
                "quadratic must be true, false, or terms like [equation, factor, factor]."
            )
        for name in (*leading, *(name for term in chosen for name in term)):
            require_choice(name, names, "variable")
        triples = [(names.index(n), *sorted(map(names.index, pair))) for n, *pair in chosen]
        pairs = sorted({(i, j) for _, i, j in triples})
        self.linear_count = (2 * harmonics + 1) * (size + 1)
        self.count = self.linear_count + (
            size * (size + 1) // 2 if quadratic is True else len(pairs)
        )
        if self.count > MOST_TERMS:
            raise InputError(
                f"Each equation would have {self.count:,} terms, and the limit is {MOST_TERMS:,}. "
                "Take fewer variables or EOFs."
            )
        factors = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
        factors = torch.triu_indices(size, size) if quadratic is True else factors
        self.register_buffer("factors", factors, persistent=False)
        products = torch.full((size, factors.shape[1]), PRODUCT if quadratic is True else LEFT_OUT)
        for equation, *pair in triples:
            products[equation, pairs.index((pair[0], pair[1]))] = PRODUCT
        is_leading = torch.tensor([name in leading for name in names])
        is_near = nn.functional.pad(
            torch.eye(size, dtype=torch.bool) | is_leading, (1, 0), value=True
        )
        self.judged = [names.index(leading[0])] if leading else list(range(size))
        links = torch.tensor([[CROSS, FROM_LEADING], [TO_LEADING, FREE]])
        yearly = links[is_leading.long()[:, None], is_leading.long()].fill_diagonal_(FREE)
        yearly = nn.functional.pad(yearly, (1, 0), value=FREE)
        seasonal = torch.where(is_near, SEASONAL, SEASONAL_CROSS)
        seasonal[:, 0] = SEASONAL_CROSS  # The seasonal cycle has been taken out already.
        self.groups = torch.cat([yearly, seasonal.repeat(1, 2 * harmonics), products], dim=1)

    def forward(self, values: Float[Tensor, "*batch variable"], seasons: Tensor) -> Tensor:
        linear = nn.functional.pad(values, (1, 0), value=1.0)
        if self.harmonics:
            waves = seasonal_waves(seasons, self.harmonics).to(values)
            linear = (waves[..., None] * linear[..., None, :]).flatten(-2)
        first, second = self.factors
        return torch.cat([linear, values[..., first] * values[..., second]], dim=-1)
