"""Each example, and each benchmark of the paper, at a small size."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from PIL import Image

from benchmarks import paper_replication, paper_tables
from examples import eeg_epochs, exact_and_landmarks, image_quality, images_from_zarr, order_three, sleep_staging
from ntsdr_scale import CPNTSDR, TuckerNTSDR
from ntsdr_scale.analysis import simulate


def test_images_are_classified_from_a_store(capsys):
    assert images_from_zarr.main(["--samples", "400"]) > 0.9
    printed = capsys.readouterr().out
    assert "predictors (400, 2)" in printed and "synthetic" in printed and "'patches'" in printed


def test_synthetic_recordings_are_decoded_in_new_subjects(capsys):
    result = eeg_epochs.main(["--subjects", "5", "--trials", "40"])
    assert len(result.by_group) == 5 and result.scores.at["auc", "low"] > 0.6
    assert "synthetic recordings" in capsys.readouterr().out


def test_a_users_recordings_are_grouped_by_the_pattern(tmp_path, capsys):
    folder = eeg_epochs.write_synthetic_recordings(tmp_path / "study", 3, 8)
    for path, name in zip(sorted(folder.iterdir()), ["S1R1", "S1R2", "S2R1"], strict=True):
        path.rename(folder / f"{name}_raw.fif")
    result = eeg_epochs.main([str(folder), "--group-pattern", r"(S\d+)R"])
    assert result.by_group["n_samples"].to_dict() == {"S1": 16, "S2": 8}
    assert "synthetic" not in capsys.readouterr().out


def test_synthetic_sleep_is_staged_in_new_subjects(capsys):
    result = sleep_staging.main(["--subjects", "4", "--pages", "40"])
    assert result.scores.at["kappa", "low"] > 0.5 and len(result.by_class) == 5
    assert "synthetic nights" in capsys.readouterr().out


def test_more_landmarks_come_closer_to_exact_mode(tmp_path):
    table = exact_and_landmarks.main(["--samples", "120", "--landmarks", "5", "100", "--plot", str(tmp_path / "a.png")])
    assert table.canonical_correlation[0] < 0.99 < table.canonical_correlation[1]
    assert np.ptp(Image.open(tmp_path / "a.png")) > 0


def test_order_three_samples_give_what_pixels_cannot():
    scores = order_three.main(["--samples", "240"])
    assert min(scores["Tucker"], scores["CP"]) > 0.9 and scores["ridge on pixels"] < 0.3


def test_image_quality_without_csiq_says_that_its_scores_are_synthetic(capsys):
    table = image_quality.main(["--photographs", "1", "--trials", "3"])
    assert table.columns.tolist() == ["CP", "GSIR"] and table.CP["camera"] > 0.3
    assert "synthetic scores" in capsys.readouterr().out


def test_image_quality_reads_a_folder_laid_out_like_csiq(tmp_path, capsys):
    """Synthetic images whose brightness is their score, so that a wrong pairing would show."""
    kinds = {
        "noise": "AWGN",
        "jpeg": "JPEG",
        "jpeg 2000": "jpeg2000",
        "fnoise": "fnoise",
        "blur": "BLUR",
        "contrast": "contrast",
    }
    random, book = np.random.default_rng(0), openpyxl.Workbook()
    texture, sheet = random.random((16, 16, 3)), book.create_sheet("all_by_image")
    for row in ([], ["title"], [], [None] * 3 + ["image", "dst_idx", "dst_type", "dst_lev", "dmos_std", "dmos"]):
        sheet.append(row)
    for index, (kind, in_file) in enumerate(kinds.items()):
        folder = tmp_path / "dst_imgs" / in_file.lower()
        folder.mkdir(parents=True)
        for level, score in enumerate(random.random(5), start=1):
            Image.fromarray((texture * (100 + 150 * score)).astype(np.uint8)).save(
                folder / f"1600.{in_file}.{level}.png"
            )
            if (kind, level) != ("contrast", 5):  # not every image was rated
                sheet.append([None] * 3 + [1600, index, kind, level, 0.1, score])
    book.save(tmp_path / "csiq.DMOS.xlsx")
    table = image_quality.main(["--csiq", str(tmp_path), "--trials", "1"])
    assert table.loc["1600"].min() > 0.9 and "synthetic" not in capsys.readouterr().out
    (folder / "1600.contrast.1.png").unlink()
    with pytest.raises(FileNotFoundError, match="1600.contrast.1.png has a score"):
        image_quality.main(["--csiq", str(tmp_path)])


def test_the_tables_go_on_from_their_files(tmp_path, capsys):
    cell, path = paper_replication.Cell("I", "A", 100, 5), tmp_path / "tables" / "I-A-100-5.json"
    first = paper_tables.run_cell(cell, 1, "tables", path.parent)[1].iloc[0].to_dict()
    assert first["response refined Tucker"] > first["response GSIR"] > 0.3
    path.write_text(json.dumps([first | {"response KSIR": -1}]))  # running it again would lose this mark
    paper_tables.main(["--cells", cell.name, "--replications", "2", "--results", str(tmp_path)])
    assert [row["response KSIR"] > 0 for row in json.loads(path.read_text())] == [False, True]
    assert "| I-A-100-5 | 0.771 (0.076) |" in capsys.readouterr().out


def test_the_verdict_allows_003_and_two_standard_errors():
    below = np.array([-0.01, 0.01])  # a standard error of 0.01
    scores = pd.DataFrame(
        {"response refined Tucker": 0.851 - 0.049 + below, "response refined CP": 0.853 - 0.051 + below}
    )
    assert paper_tables.judge({paper_replication.Cell("III", "A", 100, 5): scores}).met.tolist() == [True, False]


@pytest.mark.parametrize("sign", ["first", "symmetric"])
@pytest.mark.parametrize("form", [TuckerNTSDR, CPNTSDR])
def test_the_terms_of_table_2_add_up_to_the_predictors(form, sign):
    X, y = simulate("III", n_samples=60, random_state=0)
    model = form(2, sign=sign, scaling="unit", rank=3, core_shape=6, tuning=None, random_state=0).fit(X, y)
    sums = paper_replication.estimated_terms(model, X).reshape(60, 5, -1).sum(axis=1)
    np.testing.assert_allclose((sums - sums.mean(axis=0)) / sums.std(axis=0), model.transform(X), atol=1e-6)
