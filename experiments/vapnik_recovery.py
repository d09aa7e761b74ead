"""The truth of vapnik_recovery.toml."""

import numpy as np


def signal(t):
    return np.exp(np.sin(8 * t)) * np.array([8 * np.cos(8 * t), 1])
