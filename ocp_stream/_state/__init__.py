"""Private: the state folder of the command, and how it is looked into."""
