"""The model of van_der_pol.toml."""

import numpy as np


def euler_step(states, dt, mu=2.0):
    position, speed = states.T
    return states + dt * np.column_stack([speed, mu * (1 - position**2) * speed - position])
