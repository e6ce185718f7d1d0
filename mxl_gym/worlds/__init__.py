"""Sources of channels, simulated or recorded, and the connections that live in them. They know no task."""
