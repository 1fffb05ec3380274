"""Marking a model on a vLLM server.

`backbone` finds the server, and `route` sends a step to the exact way or to sampled drafts. The
exact way is `step`: `capture` gets the draft's tokens, `families` finds the call in them, `names`
scores the tools, and `writer` has the model write other calls.
"""
