"""Reading logs: `sources` give records, `formats` make turns of them, and `streams` joins those."""
