"""What several studies, and their reports, have in common."""
