"""One run: from two stacks to a result."""
