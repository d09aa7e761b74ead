"""Figures of a result. Each function returns a Matplotlib figure, and draws in `into` if a subfigure is given."""

from assim.diagnostics.calibration_plots import fit, parameters
from assim.diagnostics.field_plots import maps, series
from assim.diagnostics.overview import overview
from assim.diagnostics.score_plots import errors, innovations, iterations, ranks
from assim.diagnostics.sweep_plots import sweep

__all__ = ["errors", "fit", "innovations", "iterations", "maps", "overview", "parameters", "ranks", "series", "sweep"]
