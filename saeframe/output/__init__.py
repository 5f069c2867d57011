"""What people read: summaries, plots, the report and exports."""
