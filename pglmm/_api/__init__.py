"""The fitting functions: check the arguments, call an engine, build a Fit."""
