"""The solver for many centers, many points or many dimensions. Its memory is linear in the rows."""
