import pytest

from ntsdr_scale.sources.electrodes import match_names


@pytest.mark.parametrize(
    "names",
    [
        ["T7..", "Fc5.", "C3.."],
        ["EEG T3-REF", "EEG FC5-REF", "EEG C3-REF"],
        ["EEG T3-LE", "EEG-FC5", "c3 "],
        ["T3-A2", "FC5:M2", "EEG C3-A2"],
    ],
)
def test_spellings_of_an_electrode_match_either_way(names):
    assert match_names(["FC5", "C3", "T7"], names) == [1, 2, 0]
    assert match_names(names, ["FC5", "C3", "T7"]) == [2, 0, 1]


@pytest.mark.parametrize(
    ("wanted", "names"),
    [("Fp1-F7", ["Fp1-F3", "Fp1"]), ("C3-A1", ["C3-A2"]), ("C3", ["C3-A1", "C3-A2"]), ("C3", ["FC3", "C30", "EOG C3"])],
)
def test_other_derivations_and_unclear_names_do_not_match(wanted, names):
    assert match_names([wanted], names) == [None]


def test_the_closest_spelling_wins_and_no_channel_serves_twice():
    assert match_names(["T7", "T3", "t3."], ["T3", "T7"]) == [1, 0, None]
