"""What fastchill raises and warns with."""


class InputError(ValueError):
    """Images, files or settings that cannot be used. The message gives cause and remedy."""


class FastchillWarning(UserWarning):
    """A result was returned, but something about it needs attention."""


class CheckpointError(InputError):
    """A checkpoint that is damaged, in use, or from another run. It is left untouched."""


class StorageError(OSError):
    """A file could not be written. What was saved before is intact."""


class ClusterError(InputError):
    """A cluster on which no pair can be done."""


class Unmatched(InputError):
    """Sound data from elsewhere, which are of another time or place than the scene."""
