"""What every plot needs: axes, checked arrays, and text that stays text."""

import numpy as np
from matplotlib.axes import Axes

from torchdisc._checks import CPU, Array, as_points, as_tensor


def literal(text: str) -> str:
    """Escape text so that Matplotlib shows it as written, and does not hide it from a legend."""
    printable = "".join(char if char.isprintable() else " " for char in text).replace("$", r"\$")
    return f" {printable}" if printable.startswith("_") else printable


def as_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Only here, as pyplot picks a backend and keeps state.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def as_sites(points: Array, name: str) -> np.ndarray:
    return as_points(points, name, CPU, limit=None).detach().numpy()


def as_values(values: Array, name: str, count: int, missing: bool = False) -> np.ndarray:
    array = as_tensor(values, name, CPU, missing=missing).detach().numpy()
    if array.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), not {array.shape}")
    return array


def on_one_map(layers: list[np.ndarray], lonlat: bool) -> list[np.ndarray]:
    """Shift longitudes to 0 to 360, if that keeps sites across the date line together."""
    east = np.concatenate([layer[:, 0] for layer in layers])
    if not lonlat or np.ptp(east % 360) > np.ptp(east) - 1:
        return layers
    return [np.column_stack([layer[:, 0] % 360, layer[:, 1:]]) for layer in layers]


def set_map_aspect(ax: Axes, lonlat: bool) -> None:
    """Draw true to scale, unless the axes differ so much that their units must differ."""
    box = ax.dataLim
    stretch = 1 / max(np.cos(np.radians((box.y0 + box.y1) / 2)), 0.1) if lonlat else 1.0
    is_map = 0.1 < stretch * box.height / max(box.width, 1e-300) < 10
    ax.set_aspect(stretch if is_map else "auto", adjustable="box")
    ax.locator_params(axis="x", nbins=5)
