"""From a shadow or marked trace to what marking gives and costs. It needs no key."""
