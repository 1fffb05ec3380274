"""What each kind of keyed value scores, their sum, and its distribution under a random key."""
