"""The classical agents. Their numeric parameters take one value, or one for each row of a batch."""
