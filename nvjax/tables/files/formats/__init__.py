"""One reader for each kind of file. They return cells, and leave their types to the stage."""
