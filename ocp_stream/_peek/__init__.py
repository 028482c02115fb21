"""A look at the first records of some inputs, which stores and commits nothing."""
