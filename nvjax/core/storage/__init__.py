"""Features that are not one dense array, and that the solvers read without making them one."""
