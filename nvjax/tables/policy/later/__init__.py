"""The tables that come after a fit: reading them, and joining their sales into one history."""
