"""Following a plan from second to second, by the meter at a site's connection."""
