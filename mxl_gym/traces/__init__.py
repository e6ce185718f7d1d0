"""Recorded channels: from a file as its author saved it to frames in one canonical order."""
