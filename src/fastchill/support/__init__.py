"""Types, checks and limits that every layer shares."""
