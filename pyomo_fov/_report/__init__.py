"""CSV and plots of results."""

from pyomo_fov._report.plots import plot_brackets, plot_tuning, plot_witness
from pyomo_fov._report.spreadsheet import save_csv

__all__ = ["plot_brackets", "plot_tuning", "plot_witness", "save_csv"]
