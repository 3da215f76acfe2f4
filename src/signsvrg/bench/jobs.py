"""Lists of jobs: a line of overrides for each."""

import argparse
import shlex
import sys
from pathlib import Path

from signsvrg.bench.errors import UsageError


def read_jobs(path: Path) -> list[list[str]]:
    """A line is split as a shell would. Blank lines and comments are no jobs."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise UsageError(f"Cannot read the job list {path} ({error}). Name a text file in UTF-8.") from error
    jobs = []
    for number, line in enumerate(text.splitlines(), start=1):
        try:
            jobs.append(_words(line))
        except ValueError as error:
            raise UsageError(f"Cannot read line {number} of {path}: {error}. Close its quotes.") from error
    return [job for job in jobs if job]


def _words(line: str) -> list[str]:
    """shlex would also take a # inside a word for a comment."""
    lexer, words = shlex.shlex(line, posix=True), []
    lexer.whitespace_split, lexer.commenters = True, ""
    while not line[lexer.instream.tell() :].lstrip().startswith("#"):  # type: ignore[attr-defined]
        if (word := lexer.get_token()) is None:
            break
        words.append(word)
    return words


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Prints how many jobs a list has, or one job's overrides, a line each."
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("number", type=int, nargs="?")
    options = parser.parse_args()
    try:
        jobs = read_jobs(options.file)
    except UsageError as error:
        sys.exit(f"Error: {error}")
    if options.number is None:
        print(len(jobs))
    elif 1 <= options.number <= len(jobs):
        print(*jobs[options.number - 1], sep="\n")
    else:
        sys.exit(f"Error: {options.file} has no job {options.number}. Its jobs count from 1 to {len(jobs)}.")


if __name__ == "__main__":
    main()
