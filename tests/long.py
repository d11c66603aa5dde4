"""Marking the cases that only `make long` runs."""

import pytest


def long(*cases):
    """Parameters for `pytest.mark.parametrize`, each with the mark."""
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]
