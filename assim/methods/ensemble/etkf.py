"""The ensemble transform Kalman filter."""

from typing import ClassVar

from assim.methods.ensemble.base import EnsembleFilter


class ETKF(EnsembleFilter):
    """The symmetric square-root ensemble filter.

    Args:
        members: N. By default all of a given background ensemble, and else 40.
        inflation: The factor on the anomalies after each analysis.
        adaptive_inflation: Start from `inflation`, and adjust it to the size of the innovations.
        relaxation: The part of the way by which each analysis spread goes back to the forecast's.
        rotate: Mix the members at random after each analysis, keeping their mean and covariance.
        background_check: Reject an observation that is further from the forecast than this many times the root of
            the sum of their variances.
        loss, threshold: "huber" limits the pull of an observation that is missed by more than `threshold` errors.
    """

    name: ClassVar[str] = "etkf"
