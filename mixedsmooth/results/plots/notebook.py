"""A figure that a notebook shows once, whether or not it is the value of its cell."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class InlineFigure(Figure):
    """A figure that leaves pyplot when it is displayed.

    The inline back end displays every open figure at the end of a cell, so one that was also the
    cell's value would appear twice. It can still be changed, saved and displayed again.
    """

    def _repr_mimebundle_(self, **_: Any) -> None:
        pyplot.close(self)  # and IPython goes on to render it as it does any figure


def pyplot_figure() -> Figure:
    """Return a new figure that pyplot will show."""
    is_inline = "inline" in pyplot.get_backend()
    return pyplot.figure(FigureClass=InlineFigure if is_inline else Figure, layout="constrained")
