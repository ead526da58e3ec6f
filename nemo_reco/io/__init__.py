"""Files in and out. Our own formats are here, and other people's in `events` and `detectors`."""
