"""The one play loop, and what is built on it: measuring, tuning, comparing and varying."""
