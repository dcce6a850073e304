"""What the reclaimer says about itself: explanations, statistics, traces and logs."""
