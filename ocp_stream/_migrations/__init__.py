"""What earlier releases stored, brought to the shape that this one reads."""
