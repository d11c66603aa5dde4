"""Using a policy: placing its orders, and scoring them."""
