"""Reading several inputs as one, in the order in which their records would have arrived."""
