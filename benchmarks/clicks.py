"""`resect` on seeded trials of points clicked by hand, with the lens unknown and known."""

import argparse
import sys
from pathlib import Path

import cv2
from scenes import table

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
from clicking import few_points, good_points, one_typo  # noqa: E402


def column(seeds: range, with_lens: bool) -> dict[str, str]:
    refused, whole = good_points(seeds, with_lens)
    cells = {
        "10 to 30 good points": f"{refused:.1%} refused, {whole:.1%} whole",
        "12 to 30, one typo": f"{one_typo(seeds, with_lens):.1%} named exactly",
        "12, one typo": f"{one_typo(seeds, with_lens, most=12):.1%} named exactly",
    }
    for counts in ((6, 9), (4, 5)):
        for typo in (False, True):
            refused, silent = few_points(seeds, typo, with_lens, counts)
            name = f"{counts[0]} to {counts[1]}, {'one' if typo else 'no'} typo"
            cells[name] = f"{refused:.1%} refused, {silent:.1%} past 4σ undoubted"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    seeds = range(1000, 1000 + parser.parse_args().trials)  # apart from those of the tests
    cv2.setNumThreads(1)
    free, known = column(seeds, with_lens=False), column(seeds, with_lens=True)
    table(["points", "`resect`", "`--calibration`"], [[k, free[k], known[k]] for k in free])


if __name__ == "__main__":
    main()
