"""Private: what comes in and goes out, and how it is checked. docs/records.md has the formats."""

__all__: list[str] = []
