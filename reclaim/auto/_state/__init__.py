"""What is known of each device and its objects."""
