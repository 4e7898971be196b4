"""The reduced posterior: the image integrated out, and the motion on spline knots."""
