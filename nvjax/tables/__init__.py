"""Users' tables: reading them, building features from them, and the policy file."""
