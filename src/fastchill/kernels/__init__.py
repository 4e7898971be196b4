"""Compiled loops on plain arrays. A jitted function calls only into its own file."""
