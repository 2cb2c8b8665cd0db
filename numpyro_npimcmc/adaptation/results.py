"""How each jump has fared in warm-up."""

from typing import NamedTuple

from numpyro_npimcmc.adaptation.statistics import Sums
from numpyro_npimcmc.moves.jumps.sweep import Option
from numpyro_npimcmc.moves.settings import Choice
from numpyro_npimcmc.target import SiteGroup

Key = tuple[SiteGroup | None, Choice]

EASY, HARD = 0.1, 0.03
"""The progress of a plain attempt that leaves a dearer form little to gain, and much."""
PROVEN = 0.02  # the acceptance with which a roaming kind may begin to take real runs
FEW_MISSES = 0.05  # of its attempts, unless paths join


class Result(NamedTuple):
    tries: float
    total_progress: float
    evaluations: float
    misses: float

    @property
    def progress(self) -> float:
        return self.total_progress / (self.tries + 1)

    @property
    def hope(self) -> float:
        """The progress, with the benefit of the doubt."""
        return (self.total_progress + 0.3) / (self.tries + 1)

    def is_proven(self, has_joins: bool) -> bool:
        is_cheap = has_joins or self.misses < FEW_MISSES * self.tries
        return is_cheap and self.total_progress > PROVEN * (self.tries + 10)


class Results(Sums[Key]):
    def __init__(self) -> None:
        super().__init__(4)

    def observe(self, key: Key, option: Option) -> None:
        self.add(key, option.tries, option.progress, option.evaluations, option.misses)

    def of(self, key: Key) -> Result:
        return Result(*self[key])
