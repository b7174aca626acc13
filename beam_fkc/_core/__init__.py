"""The sketch, its stored form and the solvers. No Beam, no I/O."""
