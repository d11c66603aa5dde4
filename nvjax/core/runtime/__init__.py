"""How work is run: compiling, batching over devices, memory, precision and progress."""
