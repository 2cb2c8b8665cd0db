"""A precision matrix and its Cholesky factor, for machine code."""

import math

from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched
from numpyro_npimcmc.native.records import Floats, record


@record
class Cholesky(Dispatching):
    """Holds the lower triangle of P, until :meth:`factorise` replaces it by L, with P = L Lᵀ."""

    size: int
    diagonal: bool
    entries: Floats  # row by row; only the diagonal if the matrix is diagonal

    def __init__(self) -> None:
        super().__init__(entries=Floats())

    def reshape(self, size: int, diagonal: bool) -> None:
        self.size, self.diagonal = size, diagonal
        self.entries.resize(size if diagonal else size * size)

    def row(self, i: int) -> int:
        """The offset of row i: entry (i, j) is ``entries[row(i) + j]``."""
        return 0 if self.diagonal else i * self.size

    def first_column(self, i: int) -> int:
        return i if self.diagonal else 0

    @dispatched
    def factorise(self) -> bool:
        """Returns False unless the matrix is positive definite."""
        entries = self.entries
        for i in range(self.size):
            row, first = self.row(i), self.first_column(i)
            for j in range(first, i + 1):
                other, total = self.row(j), entries[row + j]
                for k in range(first, j):
                    total -= entries[row + k] * entries[other + k]
                if j < i:
                    entries[row + j] = total / entries[other + j]
                elif 0 < total < math.inf:
                    entries[row + j] = math.sqrt(total)
                else:
                    return False
        return True

    @dispatched
    def solve_lower(self, v: Floats) -> None:
        """Replaces v by L⁻¹ v."""
        for i in range(self.size):
            row, total = self.row(i), v[i]
            for j in range(self.first_column(i), i):
                total -= self.entries[row + j] * v[j]
            v[i] = total / self.entries[row + i]

    @dispatched
    def solve_upper(self, v: Floats) -> None:
        """Replaces v by L⁻ᵀ v."""
        for backwards in range(self.size):
            i = self.size - 1 - backwards
            row = self.row(i)
            solved = v[i] / self.entries[row + i]
            v[i] = solved
            for j in range(self.first_column(i), i):
                v[j] -= self.entries[row + j] * solved

    def log_density(self, v: Floats) -> float:
        """The log density of N(0, P⁻¹) at v, without the constant in 2π."""
        total = 0.0
        for j in range(self.size):
            whitened = 0.0
            for i in range(j, j + 1 if self.diagonal else self.size):
                whitened += self.entries[self.row(i) + j] * v[i]
            total += math.log(self.entries[self.row(j) + j]) - 0.5 * whitened * whitened
        return total

    def precision(self, i: int) -> float:
        """Entry (i, i) of P, computed from L."""
        total = 0.0
        for j in range(self.row(i) + self.first_column(i), self.row(i) + i + 1):
            total += self.entries[j] * self.entries[j]
        return total
