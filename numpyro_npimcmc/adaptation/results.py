"""How each jump has fared in warm-up.

A jump's *progress* is its expected squared jump distance per attempt. For a kind that measures no
distance (see ``Jump.measured``), it is the acceptance rate.
"""

from typing import NamedTuple

from numpyro_npimcmc.adaptation.constants import TUNING
from numpyro_npimcmc.adaptation.statistics import Sums
from numpyro_npimcmc.moves.jumps.sweep import Option
from numpyro_npimcmc.moves.settings import Choice
from numpyro_npimcmc.target import SiteGroup

Key = tuple[SiteGroup | None, Choice]  # a subject, and a jump on it


class Result(NamedTuple):
    """Sums over a jump's attempts, in which older rounds have less weight."""

    tries: float
    total_progress: float
    evaluations: float
    misses: float  # evaluations that the graph could not answer

    @property
    def progress(self) -> float:
        return self.total_progress / (self.tries + 1)

    @property
    def optimistic(self) -> float:
        """The progress with a prior count added, so that a seldom tried jump is tried again."""
        return (self.total_progress + TUNING.prior_progress) / (self.tries + 1)

    def is_proven(self, has_cheap_misses: bool) -> bool:
        """Whether an optional kind is accepted often enough to pay for real runs."""
        is_cheap = has_cheap_misses or self.misses < TUNING.few_misses * self.tries
        return is_cheap and self.total_progress > TUNING.proven_rate * (self.tries + 10)


class Results(Sums[Key]):
    def __init__(self) -> None:
        super().__init__(4)

    def observe(self, key: Key, option: Option) -> None:
        self.add(key, option.tries, option.progress, option.evaluations, option.misses)

    def of(self, key: Key) -> Result:
        return Result(*self[key])
