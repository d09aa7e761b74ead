"""The truth of sine_outliers.toml."""

import numpy as np


def sine(t):
    return [-np.cos(t), -np.sin(t)]
