"""One model call: its inputs, its draft, its reply, and the drivers that carry it out."""
