"""Kernel estimators with scikit-learn's conventions, and the choice of informative sites."""

from assim.kernels.density import ReducedSetDensity
from assim.kernels.kpca import GreedyKPCA
from assim.kernels.sites import choose_sites
from assim.kernels.svc import SVC
from assim.kernels.svdd import SVDD

__all__ = ["SVC", "SVDD", "GreedyKPCA", "ReducedSetDensity", "choose_sites"]
