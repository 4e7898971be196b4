"""What a run found, as data and as one Dataset."""
