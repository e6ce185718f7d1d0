"""Long work, case by case: after an interruption, the same command does only the cases that are left."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import joblib
import pandas
from joblib import cpu_count

from mxl_agents.support.parallel import workers
from mxl_agents.support.progress import Progress
from mxl_agents.support.tables import read_csv, write_csv
from mxl_agents.support.terminal import say
from mxl_gym import InputError, __version__
from mxl_gym.support import suggest

CASE = "case"  # the column that names it


class Cases(NamedTuple):
    """Work whose result is a table, with some rows for each case."""

    jobs: Mapping[str, Callable[[], pandas.DataFrame]]  # by their titles
    inputs: object  # all else that decides the rows; a case is kept only for the same
    texts: Sequence[str]  # the columns that hold text
    most_processes: int | None = None

    def only(self, titles: Sequence[str] | None) -> "Cases":
        """Those that have these `titles`, if any are given."""
        for title in titles or ():
            if title not in self.jobs:
                raise InputError(f"no case is named {title!r}; {suggest(title, self.jobs)}")
        return self._replace(
            jobs={title: job for title, job in self.jobs.items() if title in (titles or self.jobs)}
        )

    @contextmanager
    def finished(self, out: Path | None, progress: Progress) -> Iterator[pandas.DataFrame]:
        """The table. Until the context ends without an error, each case waits in a folder beside `out`."""
        if out is None:
            with (
                tempfile.TemporaryDirectory() as scratch,
                self.finished(Path(scratch, "table"), progress) as table,
            ):
                yield table
            return
        folder = out.with_name(f".{out.name:.100}.unfinished")
        paths = {
            title: folder / f"{joblib.hash((title, self.inputs, __version__))}.csv" for title in self.jobs
        }
        waiting = [title for title, path in paths.items() if not path.exists()]
        if len(waiting) < len(paths):
            say(f"{len(paths) - len(waiting)} of {len(paths)} cases were finished earlier, in {folder}")
        processes = min(cpu_count(), self.most_processes or cpu_count(), max(len(waiting), 1))
        with progress.bar("of the cases", len(waiting)) as bar, workers(None, None, processes) as run:
            for place, rows in run([self.jobs[title] for title in waiting]):
                rows.insert(0, CASE, waiting[place])
                write_csv(paths[waiting[place]], rows, 1)
                bar.advance()
        tables = [read_csv(path, [CASE, *self.texts], 1, "unfinished case") for path in paths.values()]
        yield pandas.concat(tables, ignore_index=True)
        shutil.rmtree(folder)
