"""The version of what a pickle holds."""

FORMAT_VERSION = 4
