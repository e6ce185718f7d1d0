"""Thin interfaces on the simulator: single, vector and multi-agent, with their codecs and pictures."""
