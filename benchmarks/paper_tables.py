"""Rebuild Tables 1 and 2 of the paper on synthetic data, and print them as Markdown beside the printed figures.

Run ``python -m benchmarks.paper_tables``. Each cell's replications are kept in a file under ``--results``, so the same
command goes on after a kill, and ``--replications 200`` adds to the first 20. Delete the files after changing the code.
"""

import argparse
import json
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table
from benchmarks.paper_replication import BASELINES, METHODS, SOLVERS, Cell, replicate
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale.storage.output import staged

HERE = Path(__file__).parent
PRINTED = pd.read_csv(HERE / "paper_figures.csv", comment="#", index_col=list(Cell._fields))
FORMS = "Tucker", "CP"
NTSDR = [f"{source} {form}" for form in FORMS for source in ("printed", *SOLVERS)]
TABLES = {
    "response": (
        "Table 1: distance correlation of the fitted with the test response",
        [*NTSDR, "printed GSIR", "GSIR", "printed KSIR", "KSIR", "true signal"],
    ),
    "structure": ("Table 2: distance correlation of the estimated with the true terms f(u) g(v)", NTSDR),
    "predictors": (
        "Table 2 with each sample's terms added up, since GSIR and KSIR have no terms (not in the paper)",
        [*(name for name in NTSDR if "printed" not in name), *BASELINES],
    ),
}
ALLOWED_SHORTFALL = 0.03  # and two standard errors
REPRODUCED_WITHIN = 0.05

Results = dict[Cell, pd.DataFrame]  # a row a replication


def run_cell(
    cell: Cell, replications: int, variant: str, folder: Path, methods: Sequence[str] = METHODS
) -> tuple[Cell, pd.DataFrame]:
    """Return the cell's first replications, running those that its file lacks."""
    path = folder / f"{cell.name}.json"
    rows = json.loads(path.read_text()) if path.exists() else []
    with threadpool_limits(1):
        for replication in range(len(rows), replications):
            rows.append(replicate(cell, replication, variant, methods))
            with staged(path, kind=None, overwrite=True) as draft:
                draft.write_text(json.dumps(rows))
    return cell, pd.DataFrame(rows[:replications])


def print_scores(results: Results, measure: str) -> None:
    title, methods = TABLES[measure]
    methods = [
        each for each in methods if each.startswith("printed") or f"{measure} {each}" in next(iter(results.values()))
    ]
    columns = []
    for method in methods:
        key = f"{measure} {method.removeprefix('printed ')}"
        if method.startswith("printed"):
            means, errors = (PRINTED.loc[list(results), name].to_numpy() for name in (key, f"{key} spread"))
        else:
            scores = pd.DataFrame([each[key] for each in results.values()])
            means, errors = scores.mean(axis=1), scores.sem(axis=1)
        entries = [f"{mean:.3f} ({error:.3f})" for mean, error in zip(means, errors, strict=True)]
        columns.append([*entries, f"{means.mean():.3f}"])
    labels = [*(cell.name for cell in results), "mean"]
    print(f"\n### {title}")
    print_table(["cell", *methods], zip(labels, *columns, strict=True))


def judge(results: Results) -> pd.DataFrame:
    """Return the refined solver's lead over the printed Table 1, and the least lead allowed, for each cell and form."""
    rows = []
    for cell, scores in results.items():
        for form in FORMS:
            ours = scores[f"response refined {form}"]
            lead = ours.mean() - PRINTED.loc[cell, f"response {form}"]
            rows.append({"cell": cell.name, "form": form, "lead": lead, "least": -ALLOWED_SHORTFALL - 2 * ours.sem()})
    return pd.DataFrame(rows).eval("met = lead >= least")


def print_verdict(results: Results) -> None:
    verdict = judge(results)
    verdict["entry"] = [
        f"{row.lead:+.3f} ({row.least:+.3f}) {'met' if row.met else 'MISSED'}" for row in verdict.itertuples()
    ]
    print(f"\n### The refined solver minus the printed Table 1 (and the least allowed: −{ALLOWED_SHORTFALL} − 2 s.e.)")
    print_table(
        ["cell", *FORMS],
        ([str(cell), *rows.entry] for cell, rows in verdict.groupby("cell", sort=False)),
    )
    lead = verdict.lead.mean()
    print(f"\n- Above the printed figures on average: {'met' if lead > 0 else 'MISSED'} ({lead:+.3f}).")
    print(f"- No entry below the least allowed: {'met' if verdict.met.all() else 'MISSED'}", end=" ")
    print(f"({verdict.met.sum()} of {len(verdict)} entries hold, in {len(results)} of the {len(PRINTED)} cells).")


def print_reproduction(results: Results) -> None:
    rows = []
    for setting, form in product(dict.fromkeys(cell.setting for cell in results), FORMS):
        cells = [cell for cell in results if cell.setting == setting]
        ours = np.mean([results[cell][f"response whole {form}"].mean() for cell in cells])
        printed = PRINTED.loc[cells, f"response {form}"].mean()
        verdict = "met" if abs(ours - printed) <= REPRODUCED_WITHIN else "MISSED"
        rows.append([setting, form, f"{printed:.3f}", f"{ours:.3f}", f"{ours - printed:+.3f} {verdict}"])
    print(f"\n### centering='whole' against the printed Table 1: within {REPRODUCED_WITHIN} over a setting's cells")
    print_table(["setting", "form", "printed", "whole", "difference"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20, help="20 by default; the paper has 200")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with one BLAS thread")
    parser.add_argument("--variant", choices=("tables", "text"), default="tables", help="see simulate")
    parser.add_argument("--cells", nargs="+", default=["*"], help="patterns like III-A-200-5 or 'IV-*-10'")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--results", type=Path, default=HERE / "results" / "paper_tables")
    options = parser.parse_args(arguments)
    cells = [Cell(*key) for key in PRINTED.index]
    cells = [cell for cell in cells if any(fnmatchcase(cell.name, pattern) for pattern in options.cells)]
    if not cells:
        parser.error("--cells matches no cell. A cell is named setting-design-n-side, as in III-A-200-5.")
    if options.replications < 2:
        parser.error("--replications must be at least 2, to give a standard error.")

    results: Results = {}
    chosen = "" if set(options.methods) == set(METHODS) else "-" + "-".join(sorted(options.methods))
    folder = options.results.resolve() / f"{options.variant}{chosen}"
    tasks = (delayed(run_cell)(cell, options.replications, options.variant, folder, options.methods) for cell in cells)
    with progress_bar("Simulating", len(cells), shown=True, unit="cells") as advance:
        for cell, scores in Parallel(options.jobs, return_as="generator", batch_size=1)(tasks):
            results[cell] = scores
            advance(1)
    print(
        f'Synthetic data, variant "{options.variant}", {options.replications} replications. A cell is named '
        "setting-design-n-side. Our brackets hold the standard error of the mean. The printed ones are as in the "
        "paper, and have the size of one replication's standard deviation."
    )
    for measure in TABLES:
        print_scores(results, measure)
    if "refined" in options.methods:
        print_verdict(results)
    if "whole" in options.methods:
        print_reproduction(results)


if __name__ == "__main__":
    main()
