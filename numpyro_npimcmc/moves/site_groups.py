"""Which coordinates share their settings."""

import itertools
from collections import defaultdict

from numpyro_npimcmc.target import Address, Path, SiteGroup

Pattern = tuple[str, str]  # a common prefix and suffix of site names


class SiteGroups:
    """Maps an address to its site group.

    Names that differ only in their numbers are one group. So are the names that one line of a
    recursion makes, such as ``rule_l`` and ``rule_lr``, once warm-up has seen some of them.
    """

    def __init__(self) -> None:
        self.patterns: tuple[Pattern, ...] = ()  # the longest first
        self._names = defaultdict[int, set[str]](set)
        self._recursive: set[int] = set()

    def __call__(self, address: Address) -> SiteGroup:
        for head, tail in self.patterns:
            if (name := address.site_group[0]).startswith(head) and name.endswith(tail):
                return f"{head}*{tail}", address.discrete
        return address.site_group

    def observe(self, path: Path) -> None:
        for address, origin in zip(path.addresses, path.origins, strict=True):
            self._names[origin.line].add(address.site_group[0])
            if origin.level:
                self._recursive.add(origin.line)
        found = {_pattern(self._names[line]) for line in self._recursive} - {("", "")}
        self.patterns = tuple(sorted(found, key=lambda p: (-len("".join(p)), p))) or self.patterns


def _pattern(names: set[str]) -> Pattern:
    if len(names) < 2:
        return "", ""
    head = _common_start(names)
    return head, _common_start({name[len(head) :][::-1] for name in names})[::-1]


def _common_start(names: set[str]) -> str:
    columns = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in columns)
