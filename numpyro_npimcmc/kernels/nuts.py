"""The keywords of NumPyro's NUTS that have no counterpart here."""

from collections.abc import Mapping
from typing import Any

from numpyro_npimcmc._support import arguments

_REFUSED = {
    "potential_fn": "it finds the sites by running a model. Pass one, in which a `numpyro.factor` "
    "can hold the negative potential",
    "kinetic_fn": "a site's momentum is Gaussian or Laplace by whether the weight is smooth in it. "
    "Leave it out",
    "inverse_mass_matrix": "its coordinates are not NUTS's, and their number changes. Leave it "
    "out, and warm-up finds the metric",
}
_NEEDLESS = "find_heuristic_step_size", "regularize_mass_matrix", "forward_mode_differentiation"
"""Accepted and ignored: warm-up always searches for a step size and regularises the metric, and
loops have reverse-mode gradients.
"""


def check(kernel: str, keywords: Mapping[str, Any]) -> None:
    for name, value in keywords.items():
        if name in _NEEDLESS:
            arguments.flag(name, value)
        elif name not in _REFUSED:
            raise TypeError(f"{kernel}() got an unexpected keyword argument {name!r}")
        elif value is not None:
            raise TypeError(f"{kernel} cannot take `{name}`, for {_REFUSED[name]}.")
