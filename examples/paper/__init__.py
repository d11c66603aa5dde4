"""The paper's numerical study. Run `python -m examples.paper --help` from the checkout."""
