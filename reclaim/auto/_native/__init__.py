"""The compiled half: what runs for each call and each object."""
