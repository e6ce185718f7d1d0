"""The radio world: cells and drops, path loss, and fading."""
