"""Motion from elsewhere: first guesses, truths, and calibrations learned from them."""
