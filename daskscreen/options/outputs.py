"""Options for the files that are written."""

from daskscreen.options import Names, Options, option

PLOT_FORMATS = ("png", "pdf")


class PlotOptions(Options, title="Plot"):
    """Options for the figures."""

    plot_format: Names = option(
        ("png",), "The figures' format, or both with a comma.", choices=PLOT_FORMATS
    )
