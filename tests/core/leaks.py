"""What an error tracker would record of an error."""

import traceback


def assert_holds_no_key(error, key):
    """No message holds it, nor any local of the package's frames, down the chain of causes."""
    shown = []
    while error:
        shown += [str(error), repr(error)]
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_globals["__name__"].startswith("seqwm_langchain"):
                shown += map(repr, frame.f_locals.values())
        error = error.__cause__ or error.__context__
    for secret in (key._secret.hex()[8:24], repr(key._secret[4:16])[2:-1]):
        assert not [each for each in shown if secret in each]
