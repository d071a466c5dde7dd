"""Draws a figure as inline SVG, so that pages and notebooks need no plotting library."""

import math

from lowdim.checking.figures import BAND, INSIDE, OUTSIDE, Figure

_WIDTH, _HEIGHT = 440, 320  # Two figures fit side by side.
_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 425, 34, 272  # of the plot, with room for its labels


def _ticks(low: float, high: float) -> list[float]:
    if (high - low) / 6 < 1e-300:
        return [low]
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(size * power for size in (1, 2, 5, 10) if (high - low) / (size * power) <= 6)
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _tick_label(value: float) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def _text(x: float, y: float, content: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {extra}>{content}</text>'


def draw(figure: Figure) -> str:
    (x_low, x_high), (y_low, y_high) = figure.x_range, figure.y_range

    def across(x: float) -> float:
        return _LEFT + (x - x_low) / (x_high - x_low) * (_RIGHT - _LEFT)

    def down(y: float) -> float:
        return _BOTTOM - (y - y_low) / (y_high - y_low) * (_BOTTOM - _TOP)

    parts = []
    if figure.band:
        corners = " ".join(f"{across(x):.1f},{down(y):.1f}" for x, y in figure.band)
        parts.append(f'<polygon points="{corners}" fill="{BAND}" fill-opacity=".16"/>')
    if figure.is_curve:
        path = " ".join(
            f"{across(x):.1f},{down(y):.1f}" for x, y in zip(figure.x, figure.y, strict=True)
        )
        parts.append(f'<polyline points="{path}" fill="none" stroke="{INSIDE}"/>')
    for index, (x, y) in enumerate(zip(figure.x, figure.y, strict=False)):
        fill = f'fill="{OUTSIDE if figure.is_outside[index] else INSIDE}"'
        fill = f'fill="{figure.colours[index]}"' if figure.colours else fill
        if not figure.has_bars:
            style = 'r="2.6"' if figure.is_outside[index] else 'r="1.6" fill-opacity=".55"'
            style = 'r="4"' if figure.is_curve else 'r="2"' if figure.colours else style
            parts.append(f'<circle cx="{across(x):.1f}" cy="{down(y):.1f}" {style} {fill}/>')
        elif y > 0:
            height = max(2, _BOTTOM - down(y))  # Even one pair in millions should show.
            width = 0.9 * (across(figure.x[index + 1]) - across(x))
            parts.append(
                f'<rect x="{across(x):.1f}" y="{_BOTTOM - height:.1f}" '
                f'width="{width:.1f}" height="{height:.1f}" {fill}/>'
            )

    axes = f"M{_LEFT},{_TOP}V{_BOTTOM}H{_RIGHT}"
    for x in _ticks(x_low, x_high):
        axes += f"M{across(x):.1f},{_BOTTOM}v4"
        parts.append(_text(across(x), _BOTTOM + 18, _tick_label(x)))
    for y in _ticks(y_low, y_high):
        axes += f"M{_LEFT},{down(y):.1f}h-4"
        parts.append(_text(_LEFT - 7, down(y) + 4, _tick_label(y), "end"))
    middle = (_LEFT + _RIGHT) / 2
    parts += [
        f'<path d="{axes}" fill="none" stroke="currentColor" stroke-opacity=".6"/>',
        _text(middle, 18, figure.title, extra='font-size="14" font-weight="600"'),
        _text(middle, _HEIGHT - 8, figure.x_label),
        _text(-(_TOP + _BOTTOM) / 2, 13, figure.y_label, extra='transform="rotate(-90)"'),
    ]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{figure.title}" '
        f'style="width:{_WIDTH}px;max-width:100%" font-family="sans-serif" font-size="12" '
        f'fill="currentColor">{"".join(parts)}</svg>'
    )
