"""Finding the calls that we served in any material, with the drafts that lost as controls."""
