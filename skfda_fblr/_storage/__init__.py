"""What a pickle holds: arrays, dicts, builtins and public classes, with a version."""

FORMAT_VERSION = 2
