"""Rebuild Tables 1 and 2 of the paper on synthetic data, and print them as Markdown beside the printed figures.

Run ``python -m benchmarks.paper_tables``. Each cell's replications are kept in a file under ``--results``, so the same
command goes on after a kill, and ``--replications 200`` adds to the first 20. Delete the files after changing the code.
"""

import argparse
import json
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits

from benchmarks.paper_replication import Cell, replicate
from ntsdr_scale.io.output import staged
from ntsdr_scale.progress import progress_bar

HERE = Path(__file__).parent
PRINTED = pd.read_csv(HERE / "paper_figures.csv", comment="#", index_col=list(Cell._fields))
FORMS, SOLVERS, BASELINES = ("Tucker", "CP"), ("refined", "paper"), ("GSIR", "KSIR")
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

Results = dict[Cell, pd.DataFrame]  # a row a replication


def run_cell(cell: Cell, replications: int, variant: str, folder: Path) -> tuple[Cell, pd.DataFrame]:
    """Return the cell's first replications, running those that its file lacks."""
    path = folder / f"{cell.name}.json"
    rows = json.loads(path.read_text()) if path.exists() else []
    with threadpool_limits(1):
        for replication in range(len(rows), replications):
            rows.append(replicate(cell, replication, variant))
            with staged(path, kind=None, overwrite=True) as draft:
                draft.write_text(json.dumps(rows))
    return cell, pd.DataFrame(rows[:replications])


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")


def print_scores(results: Results, measure: str) -> None:
    title, methods = TABLES[measure]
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
    print_table(title, ["cell", *methods], zip(labels, *columns, strict=True))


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
    print_table(
        f"The refined solver minus the printed Table 1 (and the least allowed: −{ALLOWED_SHORTFALL} − 2 s.e.)",
        ["cell", *FORMS],
        ([str(cell), *rows.entry] for cell, rows in verdict.groupby("cell", sort=False)),
    )
    lead = verdict.lead.mean()
    print(f"\n- Above the printed figures on average: {'met' if lead > 0 else 'MISSED'} ({lead:+.3f}).")
    print(f"- No entry below the least allowed: {'met' if verdict.met.all() else 'MISSED'}", end=" ")
    print(f"({verdict.met.sum()} of {len(verdict)} entries hold, in {len(results)} of the {len(PRINTED)} cells).")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20, help="20 by default; the paper has 200")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with one BLAS thread")
    parser.add_argument("--variant", choices=("tables", "text"), default="tables", help="see simulate")
    parser.add_argument("--cells", nargs="+", default=["*"], help="patterns like III-A-200-5 or 'IV-*-10'")
    parser.add_argument("--results", type=Path, default=HERE / "results" / "paper_tables")
    options = parser.parse_args(arguments)
    cells = [Cell(*key) for key in PRINTED.index]
    cells = [cell for cell in cells if any(fnmatchcase(cell.name, pattern) for pattern in options.cells)]
    if not cells:
        parser.error("--cells matches no cell. A cell is named setting-design-n-side, as in III-A-200-5.")
    if options.replications < 2:
        parser.error("--replications must be at least 2, to give a standard error.")

    results: Results = {}
    folder = options.results.resolve() / options.variant
    tasks = (delayed(run_cell)(cell, options.replications, options.variant, folder) for cell in cells)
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
    print_verdict(results)


if __name__ == "__main__":
    main()
