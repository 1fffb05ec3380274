"""The public parameters of a mark."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

from seqwm_langchain.core.errors import InputError

# field: (type, lowest, highest)
_RANGES = {
    "window": (int, 1, 32),
    "channels": (int, 1, 256),
    "gamma": (float, 0, 50),
    "guided": (int, 1, 1000),
    "floor": (float, 0, 0.999),
    "min_p": (float, 0, 0.999),
    "draw_window": (int, 0, 32),
    "name_window": (int, 0, 32),
}


@dataclass(frozen=True, kw_only=True, slots=True)
class Scheme:
    """How the key steers a tool call. A scheme is no secret: traces record it.

    Attributes:
        window: How many of the last tool names key the tilt (the paper's w).
        channels: How many keyed subsets vote on each tool (m).
        gamma: The strength of the tilt (γ). At 0 the mark is distortion-free.
        guided: How many offered tools each channel guides (n). With `None` a channel guides each
            tool with chance one half, and the verifier needs no tool list.
        floor: The least probability a tool has before the tilt (δ). It makes agents worse.
        min_p: The guard. Tools under this share of the top probability are never swapped.
        draw_window: How many of the last actions key the tool draw and the call draw. At 0 the
            tool draw is not keyed, and there is no call draw.
        name_window: Above 0, this many of the last tool names key the tool draw in their place.
    """

    window: int = 3
    channels: int = 8
    gamma: float = 2.0
    guided: int | None = None
    floor: float = 0.0
    min_p: float = 0.01
    draw_window: int = 2
    name_window: int = 0

    def __post_init__(self) -> None:
        for name, (kind, lowest, highest) in _RANGES.items():
            value: Any = getattr(self, name)
            if name == "guided" and value is None:
                continue
            is_number = isinstance(value, Integral if kind is int else Real)
            if isinstance(value, bool) or not is_number or not lowest <= value <= highest:
                noun = "a whole number" if kind is int else "a number"
                raise InputError(
                    f"Scheme's {name} must be {noun} from {lowest} to {highest}, not {value!r}."
                )
            object.__setattr__(self, name, kind(value))
        if not self.gamma and not self.draw_window:
            raise InputError("A scheme with gamma=0 and draw_window=0 marks nothing. Raise one.")
        if self.name_window and not self.draw_window:
            raise InputError("A scheme with a name_window needs a draw_window of 1 or more.")

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The scheme of the SeqWM paper, with any `changes`. Its floor harms confident agents."""
        return replace(cls(guided=3, floor=0.2, min_p=0.0, draw_window=0), **changes)

    @classmethod
    def names(cls, **changes: Any) -> Self:
        """A mark that tool names alone keep, with any `changes`.

        The price: after the same tools, one key always settles the same doubt the same way.
        """
        return replace(cls(gamma=0, name_window=4), **changes)

    def subset_size(self, offered: int) -> int:
        """How many of `offered` tools a channel guides: clipped, so that some tool is left out."""
        return min(self.guided or 0, offered - 1)
