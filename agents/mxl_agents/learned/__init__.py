"""Learned policies as plain arrays. Playing them needs NumPy alone."""
