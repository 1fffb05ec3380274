"""What the tests of the backbones share."""

from itertools import count

_NUMBERS = count()


def drawn(mark):
    """The steps whose keyed draw was served, whether or not the model was in doubt."""
    return mark.stats.marked + mark.stats.sure


def new_request():
    """A request that no mark has seen, so that its draws are keyed."""
    return f"Request {next(_NUMBERS)}"
