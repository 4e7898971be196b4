"""Cutting a large scene into overlapping regions, and joining what they find."""
