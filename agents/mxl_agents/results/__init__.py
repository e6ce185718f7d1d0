"""What was measured, with its intervals, as tables, figures and files."""
