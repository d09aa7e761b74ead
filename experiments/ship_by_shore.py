"""The truth, the observations and the shore of ship_by_shore.toml."""

import numpy as np

STATIONS = np.array([0, 2 * np.pi])


def course(t):
    return [1, t, -np.cos(t), 1.3 - np.sin(t)]


def ranges(state):
    return np.hypot(state[1] - STATIONS, state[3])


def offshore(state):
    return state[3] - (1.25 - np.sin(state[1]))
