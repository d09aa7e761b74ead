"""Linear recombinations of an ensemble's members."""

from dataclasses import dataclass

import numpy as np

from assim.support.arrays import Array


@dataclass(frozen=True)
class Transform:
    """X -> X + W X for members X (N, n), where each row of W sums to zero.

    W is `left` (N, r) @ `right` (r, N), or `left` alone where that is cheaper. So a few observations
    never cost an N x N matrix.
    """

    left: Array
    right: Array | None

    @classmethod
    def of(cls, left: Array, right: Array) -> "Transform":
        members, rank = left.shape
        return cls(left @ right, None) if 2 * rank >= members else cls(left, right)

    def increment(self, anomalies: Array) -> Array:
        """W @ anomalies, in the precision of `anomalies` (N, n)."""
        if self.right is not None:
            anomalies = self.right.astype(anomalies.dtype, copy=False) @ anomalies
        return self.left.astype(anomalies.dtype, copy=False) @ anomalies

    def pull_back(self, weights: Array) -> Array:
        """The weights (..., N) on the members before the transform that equal `weights` after it."""
        product = weights @ self.left
        return weights + (product if self.right is None else product @ self.right)

    def then(self, later: "Transform") -> "Transform":
        """The transform that applies this one, and then `later`."""
        if self.right is not None and later.right is not None:
            moved = self.left + later.increment(self.left)
            return Transform.of(np.hstack([moved, later.left]), np.vstack([self.right, later.right]))
        identity = np.eye(len(self.left))
        return Transform(self.pull_back(later.pull_back(identity)) - identity, None)

    def faded(self, factor: float) -> "Transform":
        """This one, for members of whose anomalies it reaches only the part 1 / `factor`.

        The mean moves by that part. A singular value s of the map between anomalies becomes
        sqrt(1 + (s^2 - 1) / factor^2), since the rest of the variance stays.
        """
        members = len(self.left)
        right = np.eye(members) if self.right is None else self.right
        shift = self.left.mean(axis=0)
        left = self.left - shift
        basis = right if self.right is None else np.linalg.qr(np.hstack([left, right.T]))[0]
        identity = np.eye(basis.shape[1])
        outputs, values, inputs = np.linalg.svd(identity + (basis.T @ left) @ (right @ basis))
        change = (outputs * np.sqrt(1 + (values**2 - 1) / factor**2)) @ inputs - identity
        return Transform.of(basis @ change + shift @ right @ basis / factor, basis.T)
