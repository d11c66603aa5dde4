"""A policy as format version 2 laid it out: each series joined with its rule and its past.

Files and pickles of versions 1 and 2 are read through these classes. `Policy.rules`, `shared` and
`lead_time` were released with them, and so still show a policy this way.
"""
