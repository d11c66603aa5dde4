"""From sales to the demand that rules read: without one-off sales, pauses and stock-outs."""
