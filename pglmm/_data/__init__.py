"""From a formula and a table to the plain arrays that the engines use."""
