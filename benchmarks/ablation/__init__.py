"""What each rule is worth: switch it off, and measure the error and the time."""
