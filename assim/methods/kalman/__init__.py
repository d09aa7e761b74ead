"""Methods that carry a covariance, or a factor of it."""
