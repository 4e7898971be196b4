"""Reading inputs and writing results and checkpoints."""
