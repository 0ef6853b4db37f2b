"""A block of the Hessian of a user's cost, kept from one iteration to the next."""

import numpy as np

from pymanopt_prox._core.autodiff import Traceable
from pymanopt_prox._core.budget import Budget
from pymanopt_prox._core.loss import Evaluation
from pymanopt_prox._linalg.norms import norm
from pymanopt_prox._linalg.types import Array
from pymanopt_prox.losses._functions import NOT_THE_DOMAIN
from pymanopt_prox.losses._hidden_model import HiddenModel

# No more columns are kept: with the copy that is factored, they take 150 MB.
MAX_COLUMNS = 3000
# Each step may spend this many products on columns, beyond those that CG has wasted.
ALLOWANCE = 20
# A block whose product with a probe is off by more than this share is stale.
STALE = 0.2
# A linear model is tested again once CG has needed more products than this in a step.
SUSPICIOUS = 8


class KeptHessian:
    """A symmetric block of the Hessian, on the entries that have been free.

    A column costs a product, and saves iterations of CG in every later step. So they
    are bought once CG has spent as many products as they cost.

    Args:
        budget: That of the run.
        traceable: The cost, if autograd can look for a linear model in it.
    """

    def __init__(self, budget: Budget, traceable: Traceable | None = None) -> None:
        self._budget, self._traceable = budget, traceable
        self._entries, self._matrix = np.empty(0, dtype=int), np.empty((0, 0))
        self._spent = 0.0  # of the credit that CG's products and the steps have given
        self._products = -SUSPICIOUS - 1  # CG's, at the last step

    def block(self, smooth: Evaluation[Array]) -> Array | None:
        """Return the block on the variables of this loss, if it is worth its price."""
        entries, size = smooth.loss.design.entries_read(), smooth.point.size
        counts = self._budget.counts
        credit = (
            counts.hessian_products + ALLOWANCE * counts.manifold_steps - self._spent
        )
        if size > MAX_COLUMNS:
            return None
        if entries is None:  # In another basis, no column serves twice.
            return self._columns(smooth, np.arange(size)) if size <= credit else None
        if model := self._model(smooth):
            if (price := model.price(size)) > credit:
                return None
            self._spent += price
            matrix: Array | None = model.block(entries)
        else:
            matrix = self._extended(smooth, entries, credit)
        if matrix is None or not (np.isfinite(matrix).all() and matrix.diagonal().any()):
            return None
        self._entries, self._matrix = entries, matrix
        return matrix

    def product(self, smooth: Evaluation[Array], vector: Array) -> Array:
        """Return a Hessian product, counted as one for a preconditioner."""
        self._budget.counts.preconditioner_products += 1
        return smooth.hessian(vector)

    def _model(self, smooth: Evaluation[Array]) -> HiddenModel | None:
        """Read the cost as a linear model, until that has once turned out wrong."""
        cost, self._traceable = self._traceable, None
        if cost is None:
            return None
        try:
            model = HiddenModel(cost, smooth.argument)
        except NOT_THE_DOMAIN:
            raise
        except Exception:  # The cost may lack second derivatives, or raise anything.
            return None
        earlier, self._products = self._products, self._budget.counts.hessian_products
        if self._products - earlier > SUSPICIOUS:
            design = smooth.loss.design
            probe = np.random.default_rng(0).standard_normal(smooth.point.shape)
            found = self.product(smooth, probe)
            expected = design.adjoint(model.product(design.apply(probe)))
            if not norm(found - expected) <= STALE * norm(found):
                return None
        self._traceable = cost
        return model

    def _extended(
        self, smooth: Evaluation[Array], entries: Array, credit: float
    ) -> Array | None:
        """Add the missing columns to the kept ones, or renew them all."""
        known, size = np.isin(entries, self._entries), entries.size
        missing = np.flatnonzero(~known)
        if missing.size > credit:
            return None
        places = self._entries.searchsorted(entries[known])
        old = self._matrix[places][:, places]
        if old.size and not self._refit(smooth, known, old) and size <= credit:
            known, missing = ~np.ones(size, dtype=bool), np.arange(size)
        matrix = np.empty((size, size))
        matrix[np.ix_(known, known)] = old if known.any() else 0.0
        matrix[missing] = self._columns(smooth, missing)
        matrix[:, missing] = matrix[missing].T
        return matrix

    def _product(self, smooth: Evaluation[Array], flat: Array) -> Array:
        self._budget.check()
        return self.product(smooth, flat.reshape(smooth.point.shape)).ravel()

    def _columns(self, smooth: Evaluation[Array], indices: Array) -> Array:
        self._spent += indices.size
        size = smooth.point.size
        rows = [self._product(smooth, np.eye(1, size, index)) for index in indices]
        return np.reshape(rows, (indices.size, size))

    def _refit(self, smooth: Evaluation[Array], known: Array, old: Array) -> bool:
        """Scale the old block to fit one product, and tell whether it is still good."""
        units = np.sqrt(np.abs(old.diagonal()))
        units[units == 0] = 1.0
        probe = np.zeros(known.size)
        probe[known] = np.random.default_rng(0).choice([-1.0, 1.0], units.size) / units
        found, expected = (
            self._product(smooth, probe)[known] / units,
            old @ probe[known] / units,
        )
        if 0 < (factor := found @ expected / (expected @ expected or np.inf)) < np.inf:
            old *= factor
            expected *= factor
        return norm(found - expected) <= STALE * norm(found)
