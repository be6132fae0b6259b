"""Runs the examples of the README and the manual, as a reader would from a fresh clone.

Each page gets a temporary folder with the shipped data and examples, and its examples run there in order. So a
command may use what an earlier command on its page wrote, and nothing else.

An example is a line of a code block that starts with `geolag` or `cargo run --release --`, or a block of Python.
The latter needs the geolag package in the interpreter that runs this script.
"""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHIPPED = ["data", "examples"]

FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"\s*(?:geolag|cargo run --release --)\s+(.*)", re.DOTALL)
# The command anywhere in a line, as after a prompt or in a pipe.
MENTION = re.compile(r"(?:^|[\s|;&(/])(?:geolag|cargo run)\s")


@dataclass(frozen=True)
class Example:
    line: int
    shown: str
    arguments: list[str]


def with_option(arguments: list[str], option: str, value: str) -> list[str]:
    """The arguments with the option set to this value, whether or not they had it."""
    if option not in arguments:
        return [*arguments, option, value]
    at = arguments.index(option) + 1
    return [*arguments[:at], value, *arguments[at + 1 :]]


def shortened(arguments: list[str]) -> list[str]:
    """Cuts the two commands that are long by nature. Every other command runs as the manual prints it."""
    if arguments[0] == "montecarlo" and "--merge" not in arguments:
        # Only the first replication of those that were asked for.
        asked = arguments[arguments.index("--range") + 1] if "--range" in arguments else "1:"
        first = asked.split(":")[0]
        return with_option(arguments, "--range", f"{first}:{first}")
    if arguments[0] == "bench" and "--jobs" in arguments:
        return with_option(arguments, "--job-units", "400")
    if arguments[0] == "bench":
        return with_option(with_option(arguments, "--sizes", "400"), "--repeats", "1")
    return arguments


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines of indented and fenced blocks, but for Python. A line that ends in a backslash goes on."""
    language = None
    lines = enumerate(text.splitlines(), start=1)
    for number, line in lines:
        if line.startswith("```"):
            language = line.removeprefix("```") if language is None else None
        elif line.startswith("    ") if language is None else language != "python":
            while line.endswith("\\"):
                line = line[:-1] + next(lines)[1]
            yield number, line


def examples(page: Path, binary: Path) -> list[Example]:
    text = page.read_text(encoding="utf-8")
    found = []
    for number, line in code_lines(text):
        if command := COMMAND.fullmatch(line):
            arguments = shortened(shlex.split(command[1], comments=True))
            found.append(Example(number, shlex.join(["geolag", *arguments]), [str(binary), *arguments]))
        elif MENTION.search(line.split("#")[0]):
            sys.exit(f"{page}:{number}: this command would go unchecked; start its line with `geolag`")
    for block in FENCED.finditer(text):
        if block[1] == "python":
            number = text.count("\n", 0, block.start()) + 1
            found.append(Example(number, "the Python block", [sys.executable, "-c", block[2]]))
    return sorted(found, key=lambda example: example.line)


def passes(page: Path, example: Example, folder: Path) -> bool:
    start = time.monotonic()
    result = subprocess.run(example.arguments, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    verdict = "ok" if result.returncode == 0 else f"FAILED with status {result.returncode}"
    print(f"{verdict} {time.monotonic() - start:5.1f} s  {page.name}:{example.line}  {example.shown}", flush=True)
    if result.returncode != 0:
        print(result.stderr, flush=True)
    return result.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description="Run the examples of the README and the manual.")
    parser.add_argument("binary", type=Path, help="the geolag command to run them with")
    parser.add_argument("pages", type=Path, nargs="*", help="the pages to run (default: README.md and docs/*.md)")
    options = parser.parse_args()

    outcomes: list[bool] = []
    for page in options.pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        with tempfile.TemporaryDirectory() as folder:
            for name in SHIPPED:
                shutil.copytree(ROOT / name, Path(folder, name))
            outcomes += [passes(page, example, Path(folder)) for example in examples(page, options.binary.resolve())]
    print(f"{sum(outcomes)} of {len(outcomes)} examples passed")
    return 0 if outcomes and all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
