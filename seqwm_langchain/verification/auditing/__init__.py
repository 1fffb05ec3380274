"""Checking a detection as a third party, against a published commitment."""
