"""Estimators for scikit-learn, which the extra ``sklearn`` installs."""

try:
    from sklearn.utils.validation import validate_data as _since_1_6  # noqa: F401
except ImportError as error:
    raise ImportError(
        "pymanopt_prox.estimators needs scikit-learn 1.6 or later; install the extra "
        'with: pip install "pymanopt-prox[sklearn]"'
    ) from error

from pymanopt_prox.estimators._classifier import CompositeClassifier
from pymanopt_prox.estimators._imputer import LowRankImputer
from pymanopt_prox.estimators._regressor import CompositeRegressor
from pymanopt_prox.estimators._sparse_pca import OrthogonalSparsePCA

__all__ = [
    "CompositeClassifier",
    "CompositeRegressor",
    "LowRankImputer",
    "OrthogonalSparsePCA",
]
