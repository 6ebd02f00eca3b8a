"""`scan` against PLINK 2, which fits each subject's mean: `python -m bench.genome`."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import semigee as sg

from .everyday import PLAIN, frame
from .measure import duration, seconds, table
from .workloads import GAUSSIAN

SUBJECTS, VARIANTS = 5000, 10_000
# The start of a .bed file that has a record for each variant.
BED_HEADER = bytes([108, 27, 1])


def write_for_plink(folder: Path, calls: Any, means: pd.DataFrame) -> None:
    """`calls` is variants x subjects. Each takes two bits: 11, 10 and 00 for 0, 1 and 2 copies."""
    bits = np.stack([calls == 0, calls < 2], axis=2).reshape(len(calls), -1)
    (folder / "study.bed").write_bytes(BED_HEADER + np.packbits(bits, 1, "little").tobytes())
    ids = "p" + means.index.astype(str)
    places = np.arange(1, len(calls) + 1)
    tables = {
        "bim": {"chromosome": 1, "name": places, "cm": 0, "at": places, "alt": "T", "ref": "G"},
        "fam": {"family": 0, "id": ids, "father": 0, "mother": 0, "sex": 0, "trait": -9},
    }
    for suffix, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"study.{suffix}", sep=" ", header=False, index=False)
    means.set_axis(ids.rename("#IID")).to_csv(folder / "means.tsv", sep="\t")


def main() -> None:
    if not shutil.which("plink2"):
        sys.exit("This needs plink2, which Debian has.")
    rng = np.random.default_rng(0)
    data = frame(GAUSSIAN._replace(n_clusters=SUBJECTS, size=4))
    frequencies = rng.uniform(0.05, 0.5, (VARIANTS, 1))
    calls = rng.binomial(2, frequencies, (VARIANTS, SUBJECTS)).astype(np.int8)

    def ours() -> Any:
        fit = sg.gee(PLAIN, data, groups="id", cov="exchangeable")
        return fit.scan(calls.T, groups=np.arange(SUBJECTS)).estimate

    command = (
        "plink2 --bfile study --pheno means.tsv --pheno-name y --covar means.tsv --covar-name x1-x5"
        f" --glm hide-covar omit-ref --threads {os.cpu_count()} --memory 2000 --out result"
    )
    with tempfile.TemporaryDirectory() as name:
        means = data.groupby("id")[["y", "x1", "x2", "x3", "x4", "x5"]].mean()
        write_for_plink(Path(name), calls, means)
        peer = seconds(
            lambda: subprocess.run(command.split(), cwd=name, check=True, capture_output=True)
        )
        theirs = pd.read_csv(Path(name, "result.y.glm.linear"), sep="\t").BETA
    own, agreement = seconds(ours), np.corrcoef(ours(), theirs)[0, 1]
    row = [duration(own), duration(peer), f"{peer / own:.2g}x", f"{agreement:.3f}"]
    header = ["the fit and its scan", "PLINK 2", "faster by", "correlation of the estimates"]
    print(table(f"{VARIANTS:,} variants of {SUBJECTS:,} subjects with 4 visits", header, [row]))


if __name__ == "__main__":
    main()
