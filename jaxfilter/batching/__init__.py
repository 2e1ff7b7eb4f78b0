"""Many members in calls of one shape, within the devices and the memory at hand."""
