"""Adding new sales to a policy, and saying how its orders have done."""
