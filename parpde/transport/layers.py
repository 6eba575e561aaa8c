"""[physics] and the regions, which lie over one another: the last that gives a key wins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Givers = tuple[int, ...]  # for each of some keys, the number of the table that gives it; or −1


class Places(NamedTuple):
    """Points at which properties are evaluated, with the regions that hold them."""

    variables: dict[str, Any]
    masks: list[Any]
    used: Any  # false where a body leaves nothing


class Layers:
    def __init__(self, tables: Sequence[Any]) -> None:
        self._tables = tables

    def given_by(self, keys: Sequence[str], givers: Givers) -> list[Any]:
        pairs = zip(keys, givers, strict=True)
        return [getattr(self._tables[n], key) if n >= 0 else None for key, n in pairs]

    def codes(self, keys: Sequence[str], places: Places) -> Any:
        """At each place, a number for the givers of some keys."""
        codes = np.zeros((1,) * np.ndim(places.used), int)
        for key in keys:
            giver: Any = 0
            names = (key, "power") if key == "source" else (key,)
            for number, mask in enumerate([True, *places.masks]):
                if any(getattr(self._tables[number], name, None) is not None for name in names):
                    giver = np.where(mask, number + 1, giver)
            codes = codes * (len(self._tables) + 1) + giver
        return np.broadcast_to(codes, np.broadcast_shapes(codes.shape, np.shape(places.used)))

    def decoded(self, keys: Sequence[str], *codes: Any) -> dict[int, Givers]:
        """Each code that occurs."""
        shape = (len(self._tables) + 1,) * len(keys)
        found = np.unique(np.hstack([np.unique(part) for part in codes]))
        return {
            int(code): tuple(int(n) - 1 for n in np.unravel_index(code, shape)) for code in found
        }
