"""What the user is told: call sites, the summary and `explain`."""
