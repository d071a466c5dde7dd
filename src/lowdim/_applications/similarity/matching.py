"""The result of a search for near-duplicates: pairs, groups, and the rows to keep.

Exact copies are never compared. Only each one's original is, and the copies are put back here.

A row's *original* is the first row that is identical to it, or -1 if the row is empty. A *link* is
a record of two matching rows ("first" and "second") and their "similarity". A *candidate* is a row
that LSH proposed as a possible match of another.
"""

from typing import Any

import numpy as np

from lowdim._applications.similarity.candidates import LINK, Candidates
from lowdim._core.caching import cached_property
from lowdim._core.memory import require_memory
from lowdim._core.messages import counted
from lowdim._core.public_names import public
from lowdim._core.types import Array

_BYTES_PER_PAIR = 96  # This covers the working arrays of `_with_copies`.


def _with_copies(originals: Array, links: Array) -> Array:
    """Expand each link to every pairing of the copies of its two ends, in order, with i < j."""
    # The copies of row r, with r itself, are the sizes[r] items of `copies` from starts[r] on.
    copies = np.flatnonzero(originals >= 0)
    copies = copies[np.argsort(originals[copies], kind="stable")]
    sizes = np.bincount(originals[copies], minlength=len(originals))
    starts = np.cumsum(sizes) - sizes

    first = links["first"]
    second = links["second"]
    counts = sizes[first] * sizes[second]
    advice = "Read groups or keep, which stay small."
    require_memory(_BYTES_PER_PAIR * int(counts.sum()), "Listing every pair", advice)
    link_of_pair = np.repeat(np.arange(len(counts)), counts)
    place_in_link = np.arange(len(link_of_pair)) - (np.cumsum(counts) - counts)[link_of_pair]
    first_copy, second_copy = np.divmod(place_in_link, sizes[second][link_of_pair])
    i = copies[starts[first][link_of_pair] + first_copy]
    j = copies[starts[second][link_of_pair] + second_copy]

    # A link from a row to itself gives each pair of its copies twice, and each copy with itself.
    is_listed = (first != second)[link_of_pair] | (i < j)
    pairs = np.empty(np.count_nonzero(is_listed), LINK)
    pairs["first"] = np.minimum(i, j)[is_listed]
    pairs["second"] = np.maximum(i, j)[is_listed]
    pairs["similarity"] = np.minimum(links["similarity"], 1)[link_of_pair[is_listed]]
    return pairs[np.lexsort((pairs["second"], pairs["first"]))]


def _split_by_group(rows: Array, groups: Array) -> list[Array]:
    """Return an array of rows for each group, in the order of the groups' numbers."""
    if not len(rows):
        return []
    order = np.argsort(groups, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(groups[order])) + 1)


@public
class Duplicates:
    """The pairs and groups that `near_duplicates` found. Rows are numbered from 0.

    Attributes
    ----------
    groups : list of ndarray
        The rows that similar pairs link, directly or through other rows. Each group is in ascending
        order, and the groups are in order of their first rows.
    keep : bool ndarray of shape (n,)
        A mask of the rows to keep. A row is dropped only if it is near an earlier row that is kept,
        so a group that is a chain keeps more than its first row.
    pairs : int64 ndarray of shape (m, 2)
        Every pair (i, j) found at or above the threshold, with i < j, in order. The array is built
        when it is first read, as a group of n copies has n(n-1)/2 pairs.
    similarity : ndarray of shape (m,)
        Each pair's true Jaccard similarity, containment or cosine.

    Notes
    -----
    With `against`, each pair is a row of `texts` and a row of `against`. A group then holds the
    rows of `texts` that are near one row of `against`, and the groups follow the order of
    `against`. `keep` drops every row that is in a group.
    """

    # Pickles name this class's attributes, so their names are fixed. Older pickles lack this one.
    _screen: tuple[Array, int] | None = None

    def __init__(
        self,
        originals: Array,
        candidates: Array,
        keys: Array,
        items: Any,
        threshold: float,
        screen: tuple[Array, int] | None = None,
    ) -> None:
        # The arguments are the fields of `Candidates`, which describes them.
        self._originals = originals
        self._candidates = candidates
        self._keys = keys
        self._items = tuple(items)
        self._threshold = threshold
        self._screen = screen

    def _as_candidates(self) -> Candidates:
        return Candidates(
            self._originals,
            self._candidates,
            self._keys,
            self._items,
            self._threshold,
            self._screen,
        )

    @cached_property
    def _leaders(self) -> Array:
        """The first row of each row's group."""
        return self._as_candidates().leaders()

    def _keep_among(self, allowed: Array) -> Array:
        return self._as_candidates().keep(self._leaders, allowed)

    def _distinct_members(self) -> tuple[Array, Array]:
        """Return the candidates' row numbers, and the first row of each one's group."""
        return self._candidates, self._leaders[self._candidates]

    @cached_property
    def keep(self) -> Array:
        return self._keep_among(np.ones(len(self._originals), bool))

    @cached_property
    def groups(self) -> list[Array]:
        group_sizes = np.bincount(self._leaders)[self._leaders]
        rows = np.flatnonzero(group_sizes > 1)
        return _split_by_group(rows, self._leaders[rows])

    @cached_property
    def _links(self) -> Array:
        """Every matching pair of rows, with its similarity."""
        originals = self._originals
        has_copies = np.flatnonzero(np.bincount(originals[originals >= 0]) > 1)
        self_links = np.empty(len(has_copies), LINK)
        self_links["first"] = has_copies
        self_links["second"] = has_copies
        self_links["similarity"] = 1
        return _with_copies(originals, np.concatenate([self._as_candidates().links(), self_links]))

    @cached_property
    def pairs(self) -> Array:
        return np.stack([self._links["first"], self._links["second"]], axis=1)

    @cached_property
    def similarity(self) -> Array:
        return self._links["similarity"].copy()

    def __repr__(self) -> str:
        members = sum(map(len, self.groups))
        return (
            f"<{counted(len(self.groups), 'group')} of near-duplicates, with {members:,} of "
            f"{counted(len(self._originals), 'row')}>"
        )


class CrossDuplicates(Duplicates):
    """The matches between n rows and another data set, whose rows are numbered on from n.

    `links` are between originals, and no copy has its original in the other data set.
    """

    def __init__(self, n: int, originals: Array, links: Array) -> None:
        self._n = n
        self._originals = originals
        self._found = links

    def _distinct_members(self) -> tuple[Array, Array]:
        """Return each link's row, and the row of the other data set that it matches."""
        return self._found["first"], self._found["second"] - self._n

    @cached_property
    def keep(self) -> Array:
        return ~np.isin(self._originals[: self._n], self._found["first"])

    @cached_property
    def _links(self) -> Array:
        links = _with_copies(self._originals, self._found)
        links["second"] -= self._n
        return links

    @cached_property
    def groups(self) -> list[Array]:
        return _split_by_group(self.pairs[:, 0], self.pairs[:, 1])

    def __repr__(self) -> str:
        return f"<{np.count_nonzero(~self.keep):,} of {counted(self._n, 'row')} match the others>"


def duplicates_across(candidates: Candidates, n: int) -> CrossDuplicates:
    """Return the matches between the first n rows and the rest."""
    return CrossDuplicates(n, candidates.originals, candidates.links(boundary=n))


# Duplicates is public, so the rest of lowdim reaches its private members through these functions.


def distinct_members(duplicates: Duplicates) -> tuple[Array, Array]:
    """Return the rows that may be in a group, without exact copies, and the group of each.

    A group is named by its first row, or with `against` by the other data set's row.
    """
    return duplicates._distinct_members()  # noqa: SLF001


def group_leaders(duplicates: Duplicates) -> Array:
    """Return the first row of each row's group. A row that is in no group leads itself."""
    return duplicates._leaders  # noqa: SLF001


def keep_among(duplicates: Duplicates, allowed: Array) -> Array:
    """Return what `keep` would be if the rows that are not `allowed` were not there."""
    return duplicates._keep_among(allowed)  # noqa: SLF001
