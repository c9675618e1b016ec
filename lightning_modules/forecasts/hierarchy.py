"""Groups of meters, which may overlap or nest, and the reconciliation of their forecasts."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from metercast.datamodules.panel.panel import rows_of


class Hierarchy:
    def __init__(self, groups: Mapping[str, Sequence[str]], series: tuple[str, ...]) -> None:
        self.names = list(groups)
        self.sizes = np.array([len(members) for members in groups.values()], dtype=int)
        rows = rows_of(tuple(name for members in groups.values() for name in members), series)
        self._rows, self._owners = rows[rows >= 0], np.arange(len(groups)).repeat(self.sizes)[rows >= 0]
        shape = (len(series), len(groups))
        self.membership = sparse.csr_array((np.ones(len(self._rows)), (self._rows, self._owners)), shape)

    def first_members(self, is_eligible: np.ndarray) -> np.ndarray:
        """Return the row of the first eligible meter that each group lists, or 0 if it has none."""
        firsts, listed = np.zeros(len(self.names), dtype=int), is_eligible[self._rows]
        groups, at = np.unique(self._owners[listed], return_index=True)
        firsts[groups] = self._rows[listed][at]
        return firsts

    def sum(self, values: Tensor) -> Tensor:
        """Add [origins, meters, ...] up to [origins, groups, ...]. NaN counts for nothing."""
        by_meter = values.double().nan_to_num().transpose(0, 1)
        sums = torch.from_numpy(self.membership.T @ by_meter.flatten(1).numpy())
        return sums.view(len(self.names), *by_meter.shape[1:]).transpose(0, 1)

    def covariance(self, of_meters: Tensor) -> sparse.csr_array:
        """Return the covariance of the groups' sums, with a block per origin, from [origins, meters]."""
        (first, second, members), groups = self._overlaps, len(self.names)
        shared, offsets = (
            of_meters.double().nan_to_num().numpy() @ members,
            np.arange(len(of_meters))[:, None],
        )
        places = ((first + groups * offsets).ravel(), (second + groups * offsets).ravel())
        return sparse.csr_array((shared.ravel(), places), (len(of_meters) * groups,) * 2)

    def moves(self, multipliers: Tensor, at: Tensor, rows: Tensor) -> Tensor:
        """Add up the multipliers of each meter's groups. `at` is each window's position among the origins."""
        meter, group = torch.from_numpy(np.stack(self.membership[rows.flatten().numpy()].nonzero())).long()
        moves = multipliers.new_zeros(rows.numel(), multipliers.shape[-1])
        moves.index_add_(0, meter, multipliers[at[meter // rows.shape[1]], group])
        return moves.view(*rows.shape, -1)

    @cached_property
    def _overlaps(self) -> tuple[np.ndarray, np.ndarray, sparse.csc_array]:
        """The pairs of groups that share meters, and those meters as [meters, pairs]."""
        first, second = (self.membership.T @ self.membership).nonzero()
        own, groups = self.membership.tocoo(), len(self.names)
        # Each meter with each two of its groups. Columns of the membership would repeat the largest group.
        entry, other = self.membership[own.row].nonzero()
        keys = np.sort(first.astype(np.int64) * groups + second)
        pairs = np.searchsorted(keys, own.col[entry].astype(np.int64) * groups + other)
        members = sparse.csc_array((np.ones(len(pairs)), (own.row[entry], pairs)), (own.shape[0], len(keys)))
        return keys // groups, keys % groups, members


def solve_multipliers(gaps: Tensor, covariance: sparse.csr_array, of_totals: Tensor) -> Tensor:
    """Solve MinT with a diagonal covariance (Wickramasuriya et al., 2019), in its form for constraints.

    `gaps` [origins, groups, horizon] are the totals' own forecasts less the sums of their meters', or NaN
    where a total has none. `of_totals` are the variances of the errors of the former, and `covariance` is
    that of the latter. A meter's forecast moves by its variance times the multipliers of its groups.
    """
    usable = (gaps.isfinite().all(dim=-1) & (of_totals > 0)).numpy()
    kept = sparse.diags_array(usable.ravel().astype(float))
    system = kept @ covariance @ kept
    system += sparse.diags_array(np.where(usable, of_totals.double().numpy(), 1).ravel())
    wanted = np.where(usable[..., None], gaps.numpy(), 0).reshape(-1, gaps.shape[-1])
    return torch.from_numpy(splu(system.tocsc()).solve(wanted)).view(gaps.shape)
