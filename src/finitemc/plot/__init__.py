"""All matplotlib code, imported on demand."""
