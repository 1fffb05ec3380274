"""Measurements of the verifier: the calls that it needs, its false detections, and its speed."""
