"""What passes for a telephone number."""

import re

NUMBER_RULE = "a number is up to 32 of 0-9, * and #, after an optional +"


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"\+?[0-9*#]{1,32}", text))
