"""The paper's Update and Cleanup: a ladder of guesses over a pool of points."""
