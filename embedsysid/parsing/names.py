"""Column names that say what a column holds."""

import re

TIME_NAME = re.compile(
    r"((date|local|utc|unix|epoch|elapsed|sample|excel)[ _/-]*)?"
    r"(time(stamp|[ _]stamp|string)?|date|datum|zeit(stempel)?|fecha|hora|tiempo|epoch|elapsed|seconds"
    r"|minutes|hours|ts|(?-i:t))"
    r"([ _]*[(\[]?(?P<unit>ms|s|sec|secs|seconds|min|minutes|h|hr|hours|d|days|us|ns|utc)[)\]]?)?",
    re.IGNORECASE,
)
QUALITY_NAME = re.compile(
    r"(?P<tag>.*?)[ _.:(]*(data ?)?(?P<word>quality|validity|status|_q)\)?", re.IGNORECASE
)
UNIT_NAMES = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
