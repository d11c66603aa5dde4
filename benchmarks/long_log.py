"""A log of ten million receipt lines through the command line, and the refusal of larger files."""

import gzip
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.planner import FIT, SAMPLE_SECONDS, measure, show, start

LINES, DAYS, STORES, PRODUCTS = 10_000_000, 730, 5, 200
LINES_A_RECEIPT = 3
SUM = f"{FIT} --per day --by store,product".replace("--quiet", "")
# The archives unpack to this many megabytes, which is above the limit even for a log.
UNPACKED_MB = 1500


def write_log(path):
    """Receipts with times to the second, a few returns, and a price and a payment on each line."""
    random, receipts = np.random.default_rng(0), LINES // LINES_A_RECEIPT + 1
    seconds = random.integers(0, DAYS, receipts) * 86400 + random.integers(28800, 72000, receipts)
    receipt = np.arange(LINES) // LINES_A_RECEIPT
    product = (PRODUCTS * random.random(LINES) ** 2).astype(int)
    columns = {
        "receipt": 1_000_000 + receipt,
        "date": np.datetime64("2023-01-01", "s") + np.sort(seconds)[receipt],
        "store": random.integers(1, STORES + 1, receipts)[receipt],
        "product": pa.array([f"SKU-{number:05}" for number in range(PRODUCTS)]).take(product),
        "demand": random.choice([-1, 1, 2, 3], LINES, p=[0.01, 0.7, 0.2, 0.09]),
        "price": random.integers(50, 1000, PRODUCTS)[product] / 100,
        "payment": pa.array(["card", "cash"]).take(random.integers(0, 2, receipts)[receipt]),
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))
    return int(columns["demand"].sum())


def until_summed(folder, name):
    """The seconds and the peak memory until `fit` says what it understood; and that line."""
    with (folder / "said.txt").open("w") as said:
        started, peak = time.perf_counter(), 0
        process = start(folder, "nvjax", f"{SUM} {name}", stderr=said)
        while "understood" not in (text := (folder / "said.txt").read_text()):
            if process.poll() is not None:
                raise RuntimeError(text)
            peak = max(peak, process.memory_info().rss)
            time.sleep(SAMPLE_SECONDS)
    seconds = time.perf_counter() - started
    process.kill()
    process.wait()
    return (seconds, peak), next(line for line in text.splitlines() if "understood" in line)


def refusals(folder):
    megabyte = b"2024-01-01,1,1,1\n" * (10**6 // 17)
    with (
        gzip.open(folder / "large.gz", "wb", 1) as packed,
        zipfile.ZipFile(
            folder / "large.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive,
        archive.open("large.csv", "w") as member,
    ):
        for _ in range(UNPACKED_MB):
            packed.write(megabyte)
            member.write(megabyte)
    # Gzip files can be joined, and the whole then declares only the size of its last part.
    joined = (folder / "large.gz").read_bytes() + gzip.compress(b"2024-01-01,1,1,1\n")
    (folder / "understated.gz").write_bytes(joined)
    for name in ("large.zip", "large.gz", "understated.gz"):
        show(f"refusing {name}, of {UNPACKED_MB:,} MB", measure(folder, f"{SUM} {name}", code=1))


def run() -> None:
    print("| Command | Seconds | Peak GB | Remark |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        total, size = write_log(folder / "log.csv"), (folder / "log.csv").stat().st_size / 1e6
        measured, understood = until_summed(folder, "log.csv")
        right = "right" if understood.endswith(f" {total:,}") else "WRONG"
        show(f"summing {LINES:,} lines, {size:.0f} MB", measured, f"the total is {right}")
        show("the whole fit", measure(folder, f"{SUM} log.csv --quiet"))
        refusals(folder)
