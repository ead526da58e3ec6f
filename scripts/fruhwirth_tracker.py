"""Repeat Frühwirth's studies of 1995 and 1997 in his 12-layer tracker, and say what holds."""

import argparse

import fruhwirth_1995
import fruhwirth_1997
from fruhwirth_sample import Sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the tracks, fewer cells")
    is_quick = parser.parse_args().quick
    tracks, stride = (1_000, 2) if is_quick else (10_000, 1)

    sample = Sample(tracks)
    print(f"1995, with {tracks} tracks. The published figures are in brackets.")
    findings = fruhwirth_1995.table_1(sample, stride)
    fruhwirth_1995.table_2(sample, stride)
    fruhwirth_1995.table_3(sample)
    fruhwirth_1995.table_4(tracks)

    # The parallel filter costs more, and its differences are large enough for a smaller sample.
    smaller = Sample(tracks // 4)
    print(f"\n1997, with {tracks // 4} tracks, and {tracks} for the pulls.")
    findings |= fruhwirth_1997.compare_reductions(smaller)
    findings |= fruhwirth_1997.compare_smoothers(smaller)
    findings |= fruhwirth_1997.check_pulls(sample)

    print("\nFindings" + (" (from so few tracks that some may fail by chance)" if is_quick else ""))
    for finding, holds in findings.items():
        print(f"{'holds' if holds else 'DOES NOT HOLD':>13}: {finding}")


if __name__ == "__main__":
    main()
