"""Makes the weights of PretrainedUP from made-up series. Run `python -m training --help`."""
