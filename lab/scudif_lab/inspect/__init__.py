"""Reading the 3G-324M calls in a bearer dump or a capture: `reading.Reading` is the way in."""
