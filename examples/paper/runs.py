"""Finished runs are kept on disk, one line each, so that a study resumes where it stopped."""

import json
import time
from pathlib import Path

import pandas as pd


def _settings(job):
    """A job's arguments as they read back from JSON. A table of data goes by its `str`."""
    return json.loads(json.dumps(job.keywords, default=str))


def _key(function, settings):
    return function, json.dumps(settings, sort_keys=True)


def _finished(path):
    results = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            # Writing was cut off here, so that job runs again.
            continue
        results[_key(record["function"], record["settings"])] = record["result"]
    return results


def run_all(jobs, folder, minutes=None):
    """One row for each job, with its settings and its result; `None` if time runs out first.

    A job is a `functools.partial` with keywords alone, and returns a dictionary. Experiments that
    have a job in common run it once.
    """
    path, began, rows = Path(folder) / "runs.jsonl", time.monotonic(), []
    results = _finished(path)
    for number, job in enumerate(jobs, 1):
        function, settings = job.func.__name__, _settings(job)
        key = _key(function, settings)
        if key not in results:
            if minutes is not None and time.monotonic() - began >= 60 * minutes:
                return None
            brief = " ".join(f"{name}={value}" for name, value in settings.items())
            print(f"{number}/{len(jobs)} {brief}", flush=True)
            line = json.dumps({"function": function, "settings": settings, "result": job()})
            with path.open("a") as file:
                # The break comes first, so that a line that was cut off spoils no other.
                file.write(f"\n{line}")
            results[key] = json.loads(line)["result"]
        rows.append(settings | results[key])
    return pd.DataFrame(rows)
