"""The parts of a policy in words, which the terminal and the report share."""
