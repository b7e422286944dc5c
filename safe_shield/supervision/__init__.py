"""What lasts across steps: the loop, the alarm, reports, and replaying a log."""
