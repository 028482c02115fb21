"""What the commands do: a whole run with its state folder, tally and metrics, and the demo."""
