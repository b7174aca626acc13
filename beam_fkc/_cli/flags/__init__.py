"""The flags of the subcommands. Nothing here imports Beam, Arrow or numba."""
