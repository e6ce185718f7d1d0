"""The frame of the cells task: stations schedule users, adapt their links, and hear of the channels late."""
