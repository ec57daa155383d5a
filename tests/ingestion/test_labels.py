import datetime
import gzip
import unicodedata
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zarr
from PIL import Image

from ntsdr_scale.ingestion import ingest

NAMES = ["img1.png", "img2.png", "img10.png"]
CLEAN = "file,label\nimg10.png,café\nimg1.png,NA\nimg2.png,007\n"
EXPECTED = ["NA", "007", "café"]


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def run(table, names=NAMES, source="in", **options):
    for name in names:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (2, 2)).save(Path("in", name))
    if isinstance(table, openpyxl.Workbook):
        table.save(path := Path("t.xlsx"))
    else:
        (path := Path("in/t.csv" if names else "t.csv")).write_bytes(
            table.encode() if isinstance(table, str) else table
        )
    summary = ingest(source, "out.zarr", labels=path, overwrite=True, **options)
    return summary, zarr.open_group("out.zarr", mode="r")


def labels(table, *arguments, **options):
    return run(table, *arguments, **options)[1]["y"][:].tolist()


def column(values, delimiter=";", **options):
    np.save("x.npy", np.zeros((len(values), 2, 2)))
    rows = [f"s{row}{delimiter}{value}" for row, value in enumerate(values)]
    return run("\n".join([f"id{delimiter}score", *rows]), [], "x.npy", **options)[1]["y"][:]


@pytest.mark.parametrize(
    "table",
    [
        *(CLEAN.encode(codec) for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " ,\xa0")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",,\n,,,\n")),
        *(title + CLEAN for title in ("My study\n\n", "Study, second wave\n", "Exported,2024\nBy,lab\n", "# a\n# b\n")),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("file,label", " FILE , Label"),
        CLEAN.replace("file,label", "scan,kind"),
        CLEAN.replace("file,label\n", ""),
        CLEAN.replace("file,label\n", "").replace(".png", ""),
        *(CLEAN.replace(".png", ending) for ending in ("", ".PNG")),
        *(CLEAN.replace("img", start) for start in ("./img", "C:\\data\\in\\img", "photos/img", "IMG")),
        CLEAN.replace("007", '="007"'),
        gzip.compress(CLEAN.encode(), mtime=0),
        unicodedata.normalize("NFD", CLEAN),
        ',label,note,file\n0,café,"a, b\nc",img10.png\n1,NA,,img1.png\n2,007,,img2.png\n',
    ],
)
def test_a_table_saved_any_way_gives_the_same_labels(table):
    assert labels(table) == EXPECTED


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (CLEAN + "img1,dog\n", r"img1.png \(lines 3, 5\)"),
        (CLEAN.replace("img2", "img3"), "no row for img2.png.*img3.png.*--skip-bad"),
        (CLEAN.replace("007", ""), r"No label for img2.png \(line 4"),
        (CLEAN.replace("img", "x"), "No name.*x10.png.*img1.png"),
        (CLEAN.replace("NA", '"NA'), "Line 3.*quote"),
        (CLEAN.replace("NA", "1,5"), "Line 3.*more cells"),
        (CLEAN.replace("café", "кошка").encode("cp1251"), "Line 2.*--encoding"),
        ("file,age,sex\nimg1,3,m\nimg2,4,f\nimg10,5,f", "age, sex.*--label-column"),
        (CLEAN.replace("NA", "N\0A"), "Line 3.*zero byte"),
        ("file,label,age\nimg1,,3\nimg2,,4\nimg10,,5", "No label for img1.png"),
        ("", "empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_an_unclear_table_names_its_fault(table, cause):
    with pytest.raises(ValueError, match=cause):
        run(table)
    assert not Path("out.zarr").exists()


def test_a_space_that_does_not_break_is_a_space():
    assert labels("file,label\nimg1,a b\nimg2,a\xa0b\nimg10,c") == ["a b", "a b", "c"]


def test_a_named_code_page_is_used():
    assert labels(CLEAN.replace("café", "кошка").encode("cp1251"), encoding="cp1251")[2] == "кошка"


def test_unmatched_repeated_and_unlabelled_names_are_listed():
    summary, store = run(CLEAN.replace("img2", "gone") + "img1.png,NA\n", skip_bad=True)
    assert (summary.unmatched, summary.repeated, list(summary.skipped)) == (["gone.png"], ["img1.png"], ["img2.png"])
    assert store["y"][:].tolist() == ["NA", "café"]


def test_one_name_in_several_folders_needs_its_folder():
    names = ["a/1.png", "b/1.png"]
    assert labels("file,label\nb\\1.png,y\nin/a/1,x", names) == ["x", "y"]
    with pytest.raises(ValueError, match="several samples: a/1.png, b/1.png"):
        run("file,label\n1.png,x", names)


def test_rows_of_a_sister_folder_are_not_used():
    summary, store = run("file,label\ntest/1.png,x\ntrain/1.png,y", ["train/1.png"], "in/train")
    assert (store["y"][:].tolist(), summary.unmatched) == (["y"], ["test/1.png"])


def test_names_are_text_in_any_unicode_form():
    names = ["7.png", "007.png", "NA.png", unicodedata.normalize("NFD", "é.png"), "v1.2.png"]
    store = run("id,label\né,a\n007,b\n7,c\nNA,d\nv1.2,e", names)[1]
    found = dict(zip(store["ids"][:].tolist(), store["y"][:].tolist(), strict=True))
    assert found == {"é.png": "a", "007.png": "b", "7.png": "c", "NA.png": "d", "v1.2.png": "e"}


def test_a_row_counter_is_not_taken_for_numbered_files():
    assert labels(",id,label\n0,2,c\n1,0,a\n2,1,b", ["0.png", "1.png", "2.png"]) == ["a", "b", "c"]


def test_columns_are_named_in_any_case_and_may_be_several():
    table = "File;Age;Body mass;Site\nimg1;30;70,5;01\nimg2;41;80;02\nimg10;52;9;01"
    store = run(table, label_column="age,BODY MASS", group_column="site", id_column="file")[1]
    assert store["y"][:].tolist() == [[30, 70.5], [41, 80], [52, 9]]
    assert store["groups"][:].tolist() == ["01", "02", "01"]


def test_a_table_of_groups_leaves_the_labels_to_the_folders():
    store = run("file,subject\n1,s1\n2,s2", ["a/1.png", "b/2.png"], group_column="subject")[1]
    assert (store["y"][:].tolist(), store["groups"][:].tolist()) == (["a", "b"], ["s1", "s2"])


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["3", "10", "3", "10"], {}, [3, 10, 3, 10]),
        (["23", "45", "31", "60"], {}, [23.0, 45.0, 31.0, 60.0]),
        (["23", "45", "31", "60"], {"response": "classes"}, [23, 45, 31, 60]),
        (["0", "1", "0", "1"], {"response": "continuous"}, [0.0, 1.0, 0.0, 1.0]),
        (["1,5", "−2", "1.234,5", "1,5e-3"], {}, [1.5, -2.0, 1234.5, 0.0015]),
        (["1.5", "1,234.5", "1 000"], {}, [1.5, 1234.5, 1000.0]),
        (["1,234", "2,500"], {}, [1.234, 2.5]),
        (["1.234", "950"], {"decimal": ","}, [1234.0, 950.0]),
        (["12.5%", "7 %"], {}, [12.5, 7.0]),
        (["1.5", "NA", "2.5"], {"skip_bad": True}, [1.5, 2.5]),
        (["1.10", "1.1"], {"response": "classes"}, ["1.10", "1.1"]),
        (["0", "1", "None", "1"], {}, ["0", "1", "None", "1"]),
        (["001", "002", "003"], {}, ["001", "002", "003"]),
    ],
)
def test_labels_become_classes_or_numbers(values, options, expected):
    assert repr(column(values, **options).tolist()) == repr(expected)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["1.234", "950"], "1.234.*line 2.*--decimal"),
        (["1.5", "2,5", "3.5"], "2,5.*line 3.*--decimal"),
        (["1.5", "2.5", "3.5", "4.5x"], r"4.5x.*line 5.*is not a number\. Correct it\."),
        (["1.5", "NA", "2.5"], "No label for s1"),
    ],
)
def test_a_doubtful_number_is_never_guessed(values, cause):
    with pytest.raises(ValueError, match=cause):
        column(values)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("label\na\nb\nc", ["a", "b", "c"]),
        ("1\n0\n1", [1, 0, 1]),
        ("age\n1,5\n2\n3,25", [1.5, 2, 3.25]),
        ("id,label\n3,c\n1,a\n2,b", ["a", "b", "c"]),
        ("id,label\nx.npy#2,c\nx.npy#0,a\nx.npy#1,b", ["a", "b", "c"]),
    ],
)
def test_rows_pair_with_the_samples_of_an_array(table, expected):
    np.save("x.npy", np.zeros((3, 5, 6)))
    assert labels(table, [], "x.npy") == expected
    with pytest.raises(ValueError, match="2 rows for 3 samples"):
        run("label\na\nb", [], "x.npy")


def test_a_workbook_gives_numbers_and_dates_as_they_show():
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    page = book.create_sheet("Data")
    for row in (["Study"], [], [None, "ID", "Label"], [None, 7, datetime.date(2024, 2, 1)], [None, 12.0, True]):
        page.append(row)
    page["B4"].number_format = "000"
    assert labels(book, ["007.png", "12.png"]) == ["2024-02-01", "TRUE"]
    with pytest.raises(ValueError, match="--sheet one of: Sheet, Data"):
        run(book, [], sheet="Other")


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("file label\nimg10.png c\n  img1.png a \nimg2.png b\n", ["a", "b", "c"]),
        ('"img10" "c d"\n"img1" "a"\n"img2" "b"', ["a", "b", "c d"]),
        ("file    kind\nimg10   c d\nimg1    a\nimg2    b", ["a", "b", "c d"]),
        ("img10.png c d\nimg1.png a\nimg2.png b e f", ["a", "b e f", "c d"]),
        ('"file" "label"\n"1" "img10" "c"\n"2" "img1" "a"\n"3" "img2" "b"', ["a", "b", "c"]),
        ("3\nlabel other\nimg10.png -1  1\nimg1.png  1 1\nimg2.png -1 1", [1, -1, -1]),
        ("file age\nimg10 3,5\nimg1 1,5\nimg2 2,5", [1.5, 2.5, 3.5]),
        ("file,a,b,c\nimg10,0,0,1.0\nimg1,1.0,0,0\nimg2,FALSE,TRUE,FALSE", ["a", "b", "c"]),
    ],
)
def test_columns_may_be_set_apart_by_spaces_or_be_one_hot(table, expected):
    assert labels(table) == expected


@pytest.mark.parametrize("header", ["", "label\n"])
def test_labels_of_two_words_are_one_column(header):
    np.save("x.npy", np.zeros((3, 5, 6)))
    assert labels(header + "left hand\nright hand\nleft hand", [], "x.npy") == ["left hand", "right hand", "left hand"]


def test_parquet_gives_the_labels_of_its_csv():
    table = pd.DataFrame({"label": ["café", "NA", "007"]}, index=["img10.png", "img1.png", "img2.png"])
    assert labels(table.to_parquet()) == EXPECTED


def test_an_id_finds_its_file_without_leading_zeros_if_only_one_fits():
    assert labels("n,id,label\n7,12.0,b\n12,7,a", ["007.png", "012.png"]) == ["a", "b"]
    with pytest.raises(ValueError, match="fits several samples"):
        run("id,label\n12,b\n7,a", ["07.png"])


def test_a_row_may_name_a_folder_but_a_counter_does_not():
    names = ["0/a.png", "0/b.png", "1/c.png"]
    assert labels("patient,label\n1,y\n0,x", names) == ["x", "x", "y"]
    with pytest.raises(ValueError, match="No name"):
        run("id,label\n0,x\n1,y\n2,z", names)


@pytest.mark.parametrize("response", ["auto", "classes"])
def test_a_gap_among_numbered_classes_is_missing(response):
    assert column(["1", "2", "n/a", "1", "2"], skip_bad=True, response=response).tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize(("values", "other"), [([19, 23, 41] * 2, "continuous"), (["0.0", "1.0"] * 2, "classes")])
def test_a_doubtful_kind_of_response_gets_a_note(values, other):
    np.save("x.npy", np.zeros((len(values), 2, 2)))
    assert f"--response {other}" in run("\n".join(map(str, ["score", *values])), [], "x.npy")[0].notes[-1]


SIX = [f"{number}.png" for number in range(6)]


def table_of(header, cells):
    return "\n".join([f"file,{header}", *(f"{number},{cell}" for number, cell in enumerate(cells))])


@pytest.mark.parametrize("name", ["patient_id", "Patient ID", "Subject", "lesion_id", "PTID"])
def test_a_column_of_patients_gives_the_groups_unless_switched_off(name):
    table = table_of(f"{name},grade", ["p1,a", "p1,a", "p2,b", "p2,b", "p3,a", "p3,a"])
    summary, store = run(table, SIX)
    assert store["groups"][:].tolist() == ["p1", "p1", "p2", "p2", "p3", "p3"]
    assert store["y"][:].tolist() == list("aabbaa")
    assert f"Groups are the column {name} of t.csv (--group-column none" in str(summary)
    assert "groups" not in run(table, SIX, group_column="none")[1]


def test_patients_come_before_their_lesions_and_an_unknown_one_is_its_own_group():
    table = table_of("lesion_id,patient,label", ["l1,p1,a", "l2,p1,a", "l3,p2,b", "l3,p2,b", "l4,,a", "l5,NA,a"])
    summary, store = run(table, SIX)
    assert store["groups"][:].tolist() == ["p1", "p1", "p2", "p2", "4.png", "5.png"]
    assert "no subject for 2 samples" in str(summary)


def test_patients_with_one_image_each_make_no_groups():
    assert "groups" not in run(table_of("patient,label", [f"p{number},a" for number in range(6)]), SIX)[1]


def test_merged_cells_give_their_value_to_each_of_their_rows():
    book = openpyxl.Workbook()
    rows = [
        ["Trees"],
        ["file", "label", "patient"],
        [],
        [0, "oak", 1],
        [1],
        [2, None, 2],
        [3, "ash"],
        [4],
        [5, "elm", 3],
    ]
    for row in rows:
        book.active.append(row)
    for cells in ("A1:C1", "A2:A3", "B4:B6", "B7:B8", "C4:C5", "C6:C8"):
        book.active.merge_cells(cells)
    store = run(book, SIX)[1]
    assert store["y"][:].tolist() == ["oak", "oak", "oak", "ash", "ash", "elm"]
    assert store["groups"][:].tolist() == [1, 1, 2, 2, 2, 3]


def test_skipping_is_not_advised_where_most_labels_are_missing():
    with pytest.raises(ValueError, match="Only 2 of 6 have one") as caught:
        run(table_of("label", ["oak", "", "", "ash", "", ""]), SIX)
    assert "--skip-bad" not in str(caught.value)


@pytest.mark.parametrize("separator", ["|", "; ", ",", " "])
def test_several_tags_in_a_cell_are_pointed_out_and_can_be_columns(separator):
    cells = ["rust", "scab", "rust+scab", "scab+rust", "mildew", "rust+mildew"]
    table = table_of("labels", [f'"{cell.replace("+", separator)}"' for cell in cells])
    assert "several tags" in (told := str(run(table, SIX)[0])) and "differ only in order" in told
    summary, store = run(table, SIX, response="continuous")
    assert summary.reading["response_names"] == ["mildew", "rust", "scab"]
    assert store["y"][:].tolist() == [[0, 1, 0], [0, 0, 1], [0, 1, 1], [0, 1, 1], [1, 0, 0], [1, 1, 0]]


def test_classes_that_are_spelled_almost_alike_are_pointed_out():
    notes = run(table_of("label", ["ill", "Ill", "ill.", "ｉｌｌ", "A+", "A-"]), SIX)[0].notes
    assert notes[-1].endswith("were kept apart: Ill, ill, ill., ｉｌｌ.")


def test_class_names_of_several_words_are_not_tags():
    assert "tags" not in str(run(table_of("label", ["left hand", "right hand", "left", "rest"]), SIX[:4])[0])


def test_covariates_are_stored_as_numbers_or_categories_and_are_no_labels():
    store = run("file;age;site;grade\n1;30,5;north;a\n0;NA;NA;b", SIX[:2], covariate_columns="Age,site")[1]
    np.testing.assert_array_equal(store["covariates/Age"][:], [np.nan, 30.5])
    assert store["covariates/site"][:].tolist() == ["NA", "north"] and store["y"][:].tolist() == ["b", "a"]
    with pytest.raises(ValueError, match=r"no column weight \(--covariate-columns\)"):
        run("file,label\n0,a\n1,b", SIX[:2], covariate_columns="weight")


def append(table, **options):
    """Add the images 0 and 1 to the store again, with the labels of this table."""
    Path("more.csv").write_text(table)
    ingest("in", "out.zarr", labels="more.csv", append=True, id_prefix="more/", **options)
    return zarr.open_group("out.zarr", mode="r")


def test_appended_response_columns_are_matched_by_name():
    run("file,height,mass\n0,1.5,50\n1,1.8,80", SIX[:2], label_column="height,mass")
    store = append("file,Mass,Height\n0,60,1.6\n1,70,1.7", label_column="mass,height")
    assert store["y"][:].tolist() == [[1.5, 50], [1.8, 80], [1.6, 60], [1.7, 70]]


def test_appended_numbers_join_the_categories_that_are_spelled_so():
    run("file,site,label\n0,7,a\n1,north,b", SIX[:2], covariate_columns="site")
    store = append("file,site,label\n0,7,a\n1,,b", covariate_columns="site")
    assert store["covariates/site"][:].tolist() == ["7", "north", "7", ""]
