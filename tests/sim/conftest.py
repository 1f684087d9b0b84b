from linking import rig  # noqa: F401
