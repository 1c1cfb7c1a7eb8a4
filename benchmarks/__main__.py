"""python -m benchmarks [--quick] [--out FILE]

Runs every timing on whatever device JAX finds, each in a process of its own, and writes the results as Markdown.
"""

import argparse
import subprocess
import sys
from pathlib import Path

PARTS = {
    "speed": "Beside other packages",
    "particle_fits": "Fits by particles, beside other packages",
    "jobs": "Whole jobs",
    "monte_carlo": "A Monte-Carlo study",
    "policies": "Maintenance policies",
    "million": "A million units",
    "gamma_speed": "The Gamma process",
    "scale": "Scale",
    "reading": "Files",
    "gpu": "Programs compiled for a GPU",
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("benchmark.md"), help="by default benchmark.md")
    options, report, failures = parser.parse_args(), "", 0
    for module, title in PARTS.items():
        command = [sys.executable, "-m", f"benchmarks.{module}", *["--quick"] * options.quick]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        body = done.stdout if module == "speed" else f"```text\n{done.stdout}```\n"
        print(section := f"## {title}\n\n{body}\n", end="", flush=True)
        report, failures = report + section, failures + bool(done.returncode)
        options.out.write_text(report)
    return failures


if __name__ == "__main__":
    sys.exit(main())
