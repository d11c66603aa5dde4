"""From a policy and a table to orders. `pipeline.py` runs the steps."""
