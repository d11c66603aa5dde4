"""The problem, its solution, the losses, the fixed-support solver and the dual bounds."""
