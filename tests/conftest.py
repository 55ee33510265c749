import os

# Set in the environment, so that the interpreters that tests start need no display either.
os.environ.setdefault("MPLBACKEND", "Agg")
