"""Two to four cameras that look the same way, stacked into one."""
