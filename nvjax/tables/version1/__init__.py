"""The rules of policy format version 1, whose features read lags of demand and no grid.

No fit makes such a rule. This folder keeps the saved ones giving the orders that they gave.
"""
