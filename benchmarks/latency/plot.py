"""Evidence against cost, as a small SVG."""

import math

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 600, 340, 64, 570, 24, 284
_COLOUR = "#1f5fa8"


def plot(points: dict[str, tuple[float, float]]) -> str:
    """A line through labelled points: the share of extra tokens, and the nats a call."""
    columns, rows = (_ticks(max(values)) for values in zip(*points.values(), strict=True))

    def x(share: float) -> int:
        return round(_LEFT + (_RIGHT - _LEFT) * share / columns[-1])

    def y(nats: float) -> int:
        return round(_BOTTOM - (_BOTTOM - _TOP) * nats / rows[-1])

    def text(left: float, top: float, words: str, anchor: str = "middle") -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}">{words}</text>'

    parts = [f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>']
    for nats in rows:
        parts.append(f'<path d="M{_LEFT} {y(nats)}H{_RIGHT}" stroke="#ddd"/>')
        parts.append(text(_LEFT - 8, y(nats) + 4, f"{nats:g}", "end"))
    parts += [text(x(share), _BOTTOM + 18, f"{share:.0%}") for share in columns]
    parts.append(
        text((_LEFT + _RIGHT) / 2, _HEIGHT - 14, "Extra tokens, as a share of the agent's")
    )
    title = text(-(_TOP + _BOTTOM) / 2, 20, "Evidence, in nats a call")
    parts.append(f'<g transform="rotate(-90)">{title}</g>')
    line = " ".join(f"{x(share)},{y(nats)}" for share, nats in [(0, 0), *sorted(points.values())])
    parts.append(f'<polyline points="{line}" fill="none" stroke="{_COLOUR}" stroke-width="2"/>')
    for label, (share, nats) in points.items():
        parts.append(f'<circle cx="{x(share)}" cy="{y(nats)}" r="4" fill="{_COLOUR}"/>')
        if x(share) > _RIGHT - 90:
            parts.append(text(x(share) - 6, y(nats) - 9, label, "end"))
        else:
            parts.append(text(x(share) + 10, y(nats) + 11, label, "start"))
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" role="img"'
    style = 'font-family="sans-serif" font-size="13" fill="#222">'
    return "\n".join(
        [f"{head} {style}", "<title>Evidence against cost</title>", *parts, "</svg>\n"]
    )


def _ticks(top: float) -> list[float]:
    """Round values from 0 to at least `top`."""
    unit = 10 ** math.floor(math.log10(top / 6))
    step = next(unit * each for each in (1, 2, 5, 10) if 6 * unit * each >= top)
    return [step * index for index in range(math.ceil(top / step) + 1)]
