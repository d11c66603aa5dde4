"""Policies and gammas that are learnt by gradient descent."""
