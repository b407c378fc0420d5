"""How groups are told apart: by dashes and markers too, for print in grey and colour blindness."""

from typing import Any

# Okabe and Ito's colours, less the yellow that white paper hides, with dark and light in turn.
BLUE, VERMILION = "#0072B2", "#D55E00"
_COLOURS = (BLUE, VERMILION, "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1.6)), (0, (1, 1.2)), (0, (5, 1.4, 1, 1.4)))
_MARKERS = "os^DvPX*<>"
_FILLS = ("full", "none", "left")
MOST_GROUPS = len(_MARKERS) * len(_FILLS)
FEW_GROUPS = len(_DASHES)  # which dashes alone tell apart
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": "--"}


def point_style(group: int) -> dict[str, Any]:
    """Return the colour and the marker of the group at that place."""
    fill, marker = divmod(group % MOST_GROUPS, len(_MARKERS))
    return {
        "color": _COLOURS[group % len(_COLOURS)],
        "marker": _MARKERS[marker],
        "fillstyle": _FILLS[fill],
        "markersize": 7 if _MARKERS[marker] == "*" else 5,
    }


def line_style(group: int, groups: int, points: int | None = None) -> dict[str, Any]:
    """Return the style of one group's line among so many.

    A smooth line through some `points` has a few markers if dashes are not enough. Any other has
    one at each point.
    """
    style = point_style(group) | {"linestyle": _DASHES[group % FEW_GROUPS], "linewidth": 1.6}
    if points is None:
        return style
    if groups <= FEW_GROUPS:
        return style | {"marker": "None"}
    step = max(points // 5, 1)
    return style | {"markevery": (step * group // groups, step), "linewidth": 1.3}


def band_style(group: int, groups: int) -> dict[str, Any]:
    """Return the style of a group's band. Where a few overlap, each is edged with its dashes."""
    from matplotlib.colors import to_rgba

    colour = _COLOURS[group % len(_COLOURS)]
    opacity = 0.2 if groups == 1 else 0.12 if groups <= FEW_GROUPS else 0.07
    style = {"facecolor": to_rgba(colour, opacity), "edgecolor": to_rgba(colour, 0.6)}
    if 1 < groups <= FEW_GROUPS:
        return style | {"linewidth": 0.6, "linestyle": [_DASHES[group]]}
    return style | {"linewidth": 0}
