"""From the rows, messages or items of an input to batches, once its columns are chosen."""
