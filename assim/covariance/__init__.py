"""Error covariances, as users state them and as square roots."""
