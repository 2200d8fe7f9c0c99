"""Redraws every picture in docs/pictures, or those of the sources that are named."""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PICTURES, RESULTS = DOCS / "pictures", DOCS.parent / "results"
_NOISE_PAIR = DOCS.parent / "experiments/foresee_bench/suites/parts/noise_pair.yaml"
SOURCES = {
    "method": ["loop.png", "ecut.png", "margin.png"],
    "real-system": ["carriage.png"],
    "symptoms": ["too-fast.png", "beside-a-bound.png"],
    "noise": ["turbulence.gif"],
    "outside": ["outside.png"],
    "figure_eight": ["figure-eight-axes.png", "figure-eight-sweeps.png"],
}


def _of_page(source: str) -> list[bytes]:
    """The files that the page's own Python writes."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / f"{source}.md").read_text("utf-8"), re.S)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "page.py").write_text("\n".join(blocks), "utf-8")
        subprocess.run([sys.executable, "page.py"], cwd=scratch, check=True)
        return [Path(scratch, name).read_bytes() for name in SOURCES[source]]


def _bench(suite: str | Path, *flags: str) -> Path:
    """Its results. It resumes, so a suite that has run on this code is not run again."""
    folder = RESULTS / Path(suite).stem
    command = "-m", "foresee_bench", "bench", str(suite), "--output_dir", str(folder), *flags
    subprocess.run([sys.executable, *command], check=True)
    return folder


def _drawn(source: str) -> list[bytes]:
    if source == "method":
        import drawings

        pictures = drawings.draw()
        return [pictures[name] for name in SOURCES[source]]
    if source == "noise":
        return [(_bench(_NOISE_PAIR) / "figures/turbulence-animation.gif").read_bytes()]
    if source == "outside":
        with tempfile.TemporaryDirectory() as scratch:
            given = _bench("outside", "--jobs", "2"), Path(scratch, "outside.png")
            command = [sys.executable, "-m", "foresee_bench.outside.picture", *given]
            subprocess.run(command, check=True)
            return [given[1].read_bytes()]
    if source == "figure_eight":
        figures = _bench("figure_eight") / "figures"
        return [(figures / f"figure_eight-{n}.png").read_bytes() for n in ("1-axes", "2-sweeps")]
    return _of_page(source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", help=f"any of {', '.join(SOURCES)}")
    sources = parser.parse_args().sources or list(SOURCES)
    if unknown := [source for source in sources if source not in SOURCES]:
        parser.error(f"'{unknown[0]}' is none of {', '.join(SOURCES)}")
    for source in sources:
        for name, content in zip(SOURCES[source], _drawn(source), strict=True):
            (PICTURES / name).write_bytes(content)
            print(f"Drew {name}.", flush=True)


if __name__ == "__main__":
    main()
