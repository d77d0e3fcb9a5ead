"""Which values of the sites are one and the same, and which are known."""

import numpy as np

from ....geometry.selection.search import Flags
from ....runtime.arrays import AnyArray, cache_for, namespace, summed
from ...solvers.discretised import SparseRows
from .layout import SiteLayout


class Unknowns:
    """Field c at site s is entry numbers[c, s] of z.

    The loaded fields have one value for all sites of a node and its periodic images, and the other
    entries of z are known to be 0. A pressure has its own at each site, since it may jump.

    Each `given` node is known, unless it is `loose`: then the facets alone impose the datum, and
    the solution shows that in place of the unknown.
    """

    def __init__(self, layout: SiteLayout, fields: int, given: Flags, loose: Flags):
        self.layout, self.given, self.loose = layout, given, loose
        (loaded, count), sites, images = given.shape, layout.count, layout.simplices.images
        apart = np.array([np.bincount(images, own, count)[images] > 0 for own in given])
        merged = np.where(apart, np.arange(count), images)[:, layout.nodes]
        starts = sites * np.arange(fields)[:, None]
        self.numbers = starts + np.r_[merged, np.tile(np.arange(sites), (fields - loaded, 1))]
        self.at_nodes = np.r_[self.numbers[:loaded, :count], starts[loaded:] + images]
        self.known = np.bincount(self.numbers.ravel(), minlength=fields * sites) == 0
        self.merges = self.known.any()
        self.known[self.at_nodes[:loaded][given & ~loose]] = True
        self.columns = np.where(layout.pattern < sites, layout.pattern, np.arange(sites)[:, None])

    @staticmethod
    def of(layout: SiteLayout, fields: int, given: Flags, loose: Flags) -> "Unknowns":
        """The same object each time, so that systems share their compiled programs."""
        notes, key = cache_for(layout), (fields, given.tobytes(), loose.tobytes())
        if key not in notes:
            notes[key] = Unknowns(layout, fields, given, loose)
        return notes[key]

    def rows(self, blocks: AnyArray) -> SparseRows:
        """One for each entry of z, from (sites, i, j, width) weights on the layout's pattern."""
        (sites, fields, _, width), count = blocks.shape, self.numbers.size
        weights = blocks.swapaxes(0, 1).reshape(count, -1)
        columns = self.numbers[:, self.columns].swapaxes(0, 1).reshape(sites, -1).astype(np.int32)
        indices = np.tile(columns, (fields, 1))
        if not self.merges:
            return SparseRows(weights, indices)
        # The rows of one entry stand side by side, without their padding.
        filled = np.tile(self.layout.pattern < sites, (fields, fields))
        order = np.argsort(self.numbers, axis=None, kind="stable")
        targets, lengths = self.numbers.ravel()[order], filled.sum(axis=1)[order]
        before, starts = np.cumsum(lengths) - lengths, np.empty(count, int)
        starts[order] = before - before[np.searchsorted(targets, targets)]
        places = (starts[:, None] + filled.cumsum(axis=1) - 1) * filled
        width = places.max() + 1
        places += width * self.numbers.reshape(-1, 1)
        merged = np.repeat(np.arange(count, dtype=np.int32), width)
        merged[places[filled]] = indices[filled]
        return SparseRows(
            summed(weights, places, count * width).reshape(count, width),
            merged.reshape(count, width),
        )

    def mass_rows(self, masses: AnyArray) -> SparseRows:
        """The same for (sites, loaded or 1, width) weights of each loaded field on itself."""
        xp, (sites, _, width), fields = namespace(masses), masses.shape, len(self.numbers)
        by_field = xp.broadcast_to(masses, (sites, len(self.given), width))
        padded = xp.pad(by_field, ((0, 0), (0, fields - len(self.given)), (0, 0)))
        return self.rows(padded[:, :, None] * np.eye(fields)[..., None])

    def gathered(self, by_site: np.ndarray) -> np.ndarray:
        """The sums for each entry of z, of (first fields, sites) values."""
        return summed(
            namespace(by_site).asarray(by_site), self.numbers[: len(by_site)], self.numbers.size
        )
