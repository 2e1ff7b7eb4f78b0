"""Models, fits and online states as versioned JSON. docs/saving.md specifies the format."""
