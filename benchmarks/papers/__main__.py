"""python -m benchmarks.papers [--quick] [--figures FOLDER] [STUDY ...]: exits 1 if a result misses its tolerance."""

import argparse
import sys
import time
from pathlib import Path

from benchmarks import versions
from benchmarks.papers import STUDIES, Row, results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="reduced sizes")
    parser.add_argument("--figures", type=Path, help="draw the figures into this folder")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")

    misses = 0
    for name in options.studies or STUDIES:
        began = time.perf_counter()
        print(f"\n{name:80}{'paper':>12}{'reference':>12}{'ours':>12}{'tolerance':>12}")
        for result in results(name, options.quick):
            if isinstance(result, Row):
                numbers = result.paper, result.reference, result.ours, result.tolerance
                cells = "".join(f"{'' if x is None else format(x, '.5g'):>12}" for x in numbers)
                misses += not result.holds
                print(f"{result.what:80}{cells}{'' if result.holds else '  OUTSIDE'}", flush=True)
            elif options.figures:
                options.figures.mkdir(parents=True, exist_ok=True)
                result.figure.savefig(options.figures / f"{result.name}.png", dpi=80)
        print(f"({time.perf_counter() - began:.0f} s)")
    return 1 if misses else 0


if __name__ == "__main__":
    print(versions(), flush=True)
    sys.exit(main())
