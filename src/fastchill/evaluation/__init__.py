"""Scenes with a known answer, and scores against it."""
