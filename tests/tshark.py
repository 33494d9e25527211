"""Runs tshark on a capture."""

import subprocess


def tshark(capture, *arguments):
    command = ["tshark", "-r", capture, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=100).stdout


def field_rows(capture, fields, *arguments):
    """For each packet, the text of each field, with commas between its values."""
    text = tshark(capture, *arguments, "-T", "fields", *(f"-e{field}" for field in fields))
    return [line.split("\t") for line in text.splitlines()]
