"""Testing whether a model learnt from the calls that our agent served."""
