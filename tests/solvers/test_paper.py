import tracemalloc
import warnings
from functools import cache, reduce

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.exceptions import ConvergenceWarning

from ntsdr_scale.solvers.paper import SlotSums, exact_bytes, solve_exact, solve_paper, tune_exact, tune_paper
from tests import literal

CASES = ["matrix", "classes", "tensor"]
FORMS = [("tucker", (2, 2)), ("cp", 2), ("stretched", 2)]


def root(gram):
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-14 * values[-1]
    return vectors[:, kept], np.sqrt(values[kept])


def predict(features, means, directions):
    values = [(each - mean) @ factor for each, mean, factor in zip(features, means, directions.factors, strict=True)]
    if directions.paired:
        terms = np.prod(values, axis=0).sum(axis=1)
    else:
        terms = np.array([sum(map(literal.kron, zip(*sample, strict=True))) for sample in zip(*values, strict=True)])
    return terms if directions.mixing is None else terms @ directions.mixing


class Case:
    """Synthetic samples, their kernel matrices, and their features with every vector a landmark."""

    def __init__(self, n, shape, rank, classes=False):
        rng = np.random.default_rng(1)
        self.X, self.new = np.split(rng.normal(size=(n + 20, *shape)), [n])
        flat = self.X.reshape(n, -1)
        self.y = flat[:, 0] + flat[:, 1] ** 2 + 0.1 * rng.normal(size=n)
        if classes:
            self.y = np.argsort(np.argsort(self.y)) % n * 3 // n
        self.rank, self.order, self.folds = rank, len(shape), np.arange(n) % 3
        self.grams, self.kernels, self.features, self.new_features = [], [], [], []
        for old, new in zip(literal.mode_vectors(self.X, rank), literal.mode_vectors(self.new, rank), strict=True):
            old, new = (each.swapaxes(0, 1).reshape(-1, each.shape[2]) for each in (old, new))
            self.grams.append(literal.gaussian(old, old))
            self.kernels.append(literal.gaussian(new, old).reshape(20, rank, -1))
            vectors, scales = root(self.grams[-1])
            self.features.append((vectors * scales).reshape(n, rank, -1))
            self.new_features.append(self.kernels[-1] @ (vectors / scales))
        self.response_gram = literal.response_kernel(self.y)
        self.response = np.eye(3)[self.y] if classes else np.multiply(*root(self.response_gram))
        self.sums = SlotSums.of(self.features, self.response)
        self.eta, self.epsilon = (0.05, 0.2, 0.1)[: self.order], (0.3, 0.02, 0.1)[: self.order]

    def sizes(self, form):
        return (2, 3, 2)[: self.order] if form == "tucker" else 2

    def exact(self, form, sizes, **options):
        options = {"eta": self.eta, "epsilon": self.epsilon, **options}
        directions, means = solve_exact(self.grams, self.response_gram, self.rank, form, sizes, **options)
        return predict(self.kernels, means, directions), directions

    def landmark(self, form, sizes, **options):
        directions = solve_paper(self.sums, form, sizes, **{"eta": self.eta, "epsilon": self.epsilon, **options})
        return predict(self.new_features, self.sums.slot_means(), directions), directions

    def tune(self, mode, form, sizes, **options):
        if mode == "exact":
            return tune_exact(self.grams, self.response_gram, self.rank, self.folds, form, sizes, **options)
        return tune_paper(self.features, self.response, None, self.folds, form, sizes, **options)


@cache
def case(name):
    return Case(
        *{
            "matrix": (20, (3, 4), 3),
            "classes": (21, (4, 3), 3, True),
            "tensor": (11, (3, 3, 2), 2),
            "large": (75, (5, 5), 4),
        }[name]
    )


def assert_equal_up_to_sign(ours, theirs):
    ours = ours * np.sign((ours * theirs).sum(axis=0))
    assert (np.abs(ours - theirs).max(axis=0) <= 1e-8 * np.abs(theirs).max(axis=0)).all()


@pytest.mark.parametrize("name", CASES)
def test_exact_tucker_equals_the_printed_steps(name):
    data = case(name)
    sizes = data.sizes("tucker")
    expected = literal.tucker(data.X, data.y, data.new, sizes, eta=data.eta, epsilon=data.epsilon, rank=data.rank)
    assert subspace_angles(data.exact("tucker", sizes)[0], expected).max() < 1e-8


@pytest.mark.parametrize("name", CASES)
def test_exact_cp_equals_the_printed_steps(name):
    data = case(name)
    expected = literal.cp(data.X, data.y, data.new, 3, eta=data.eta, rank=data.rank)
    assert_equal_up_to_sign(data.exact("cp", 3, epsilon=(np.inf,) * data.order)[0], expected)


@pytest.mark.parametrize("name", [*CASES, "large"])
@pytest.mark.parametrize("form", ["tucker", "cp", "stretched"])
@pytest.mark.parametrize("automatic", [False, True])
def test_every_vector_as_a_landmark_equals_exact(name, form, automatic):
    data = case(name)
    sizes = None if automatic else data.sizes(form)
    (ours, directions), (theirs, exact) = data.landmark(form, sizes), data.exact(form, sizes)
    assert_equal_up_to_sign(ours, theirs)
    np.testing.assert_allclose(directions.spectrum, exact.spectrum, atol=1e-9)


def test_landmarks_equal_exact_in_plain_coordinates_and_for_a_wide_core():
    data, plain = case("large"), {"epsilon": (np.inf, np.inf)}
    assert_equal_up_to_sign(data.landmark("cp", 3, **plain)[0], data.exact("cp", 3, **plain)[0])
    wide = Case(30, (3, 3, 3), 2)
    assert_equal_up_to_sign(wide.landmark("tucker", (2, 6, 6))[0], wide.exact("tucker", (2, 6, 6))[0])


@pytest.mark.parametrize("name", CASES)
def test_smallest_tucker_equals_smallest_cp(name):
    data = case(name)
    np.testing.assert_allclose(data.landmark("tucker", (1,) * data.order)[0], data.landmark("cp", 1)[0], atol=1e-12)


def test_directions_come_strongest_first():
    data = case("large")
    shares = data.landmark("tucker", (4, 3))[1].spectrum.reshape(4, 3)
    others = [data.landmark(form, 5)[1].spectrum for form in ("cp", "stretched")]
    for spectrum in [shares.sum(axis=0), shares.sum(axis=1), *others]:
        assert (np.diff(spectrum) < 0).all() and 0 < spectrum.sum() <= 1


@pytest.mark.parametrize("form", ["tucker", "stretched"])
def test_automatic_sizes_are_the_fewest_that_keep_most_of_the_signal(form):
    _, directions = case("classes").landmark(form, None)
    spectrum = directions.spectrum
    assert 0.95 <= spectrum.sum() < 1 + 1e-12
    fewer = spectrum[:-1] if form == "stretched" else spectrum.reshape(-1, directions.factors[1].shape[1])[:-1]
    assert fewer.sum() < 0.95


@pytest.mark.parametrize(("form", "sizes"), FORMS)
def test_signs_survive_another_order_of_rows_and_classes(form, sizes):
    data = case("classes")
    sums = SlotSums.of([each[::-1] for each in data.features], data.response[::-1, ::-1])
    directions = solve_paper(sums, form, sizes, eta=data.eta, epsilon=data.epsilon)
    ours = predict(data.new_features, sums.slot_means(), directions)
    np.testing.assert_allclose(ours, data.landmark(form, sizes)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("form", "sizes", "message"),
    [("tucker", (4, 2), r"at most \(3, 5\)"), ("cp", 4, "at most 3"), ("stretched", 4, "at most 3")]
    + [("cp", 0, "at least 1"), ("tucker", (2, 2, 2), "each of the 2 modes")],
)
def test_impossible_sizes_are_refused(form, sizes, message):
    data = case("classes")
    sums = SlotSums.of([data.features[0][..., -3:], data.features[1][..., -5:]], data.response)
    with pytest.raises(ValueError, match=message):
        solve_paper(sums, form, sizes, eta=data.eta, epsilon=data.epsilon)


@pytest.mark.parametrize("mode", ["landmark", "exact"])
@pytest.mark.parametrize(("form", "sizes", "live"), [("tucker", (4, 1), 2), ("stretched", 3, 2), ("cp", 61, 60)])
def test_directions_beyond_the_rank_are_zero(mode, form, sizes, live):
    scores, _ = getattr(case("classes"), mode)(form, sizes)
    assert np.isfinite(scores).all() and scores[:, :2].any(axis=0).all() and not scores[:, live:].any()


@pytest.mark.parametrize(("form", "sizes"), [("tucker", (2, 1)), ("cp", 1), ("stretched", 2), ("cp", None)])
@pytest.mark.parametrize("centred", [(True, False), (True, True)])
def test_a_constant_mode_carries_the_other_unless_it_is_centred(form, sizes, centred):
    data, ridges = case("classes"), {"eta": (0.1, 0.1), "epsilon": (0.1, 0.1)}
    first, ones = data.features[0][:, :1], np.ones((21, 1, 1))
    sums = SlotSums.of([first, ones], data.response, centred=centred)
    ours = predict([first, ones], sums.slot_means(), solve_paper(sums, form, sizes, **ridges))
    grams = [first[:, 0] @ first[:, 0].T, np.ones((21, 21))]
    directions, means = solve_exact(grams, data.response_gram, 1, form, sizes, centred=centred, **ridges)
    assert_equal_up_to_sign(ours, predict([gram[:, None] for gram in grams], means, directions))
    assert ours.any() != centred[1]


@pytest.mark.parametrize("mode", ["landmark", "exact"])
def test_stopping_early_warns(mode):
    with pytest.warns(ConvergenceWarning, match="still moved by .* Raise max_iter"):
        getattr(case("matrix"), mode)("tucker", (2, 2), max_iter=2)


@pytest.mark.parametrize(("form", "sizes"), FORMS)
def test_exact_bytes_bounds_the_peak_closely(form, sizes):
    rng = np.random.default_rng(0)
    grams = [literal.gaussian(pool, pool) for pool in rng.normal(size=(2, 600, 8))]
    response_gram = literal.response_kernel(rng.normal(size=150))
    tracemalloc.start()
    solve_exact(grams, response_gram, 4, form, sizes, eta=(0.1, 0.1), epsilon=(0.1, 0.1))
    peak = tracemalloc.get_traced_memory()[1] + sum(gram.nbytes for gram in [*grams, response_gram])
    tracemalloc.stop()
    assert peak <= exact_bytes(150, 4, 2) <= 1.6 * peak


def batch(widths, classes, n=40):
    rng = np.random.default_rng(0)
    response = np.eye(4)[rng.integers(3, size=n)] if classes else rng.normal(2, size=(n, 4))
    return [rng.normal(1, size=(n, 3, width)) for width in widths], response, rng.integers(4, size=n)


def assert_same_sums(ours, theirs):
    for a, b in zip(*((*each.products, *each.squares, each.response_squares) for each in (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize("widths", [(4, 5), (3, 1), (2, 3, 4), (2, 3, 1, 2)])
@pytest.mark.parametrize("classes", [False, True])
class TestSums:
    @pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
    def test_centring_at_the_end_equals_centring_first(self, widths, classes, dtype, tolerance):
        features, response, _ = batch(widths, classes)
        sums = SlotSums.of([each.astype(dtype) for each in features], response)
        features, response = [each - each.mean(axis=0) for each in features], response - response.mean(axis=0)
        expected = sum(
            reduce(np.multiply.outer, [response[a], *(each[a, i] for each in features)]) for a, i in np.ndindex(40, 3)
        )
        np.testing.assert_allclose(sums.cross_scatter(), expected, atol=tolerance)
        np.testing.assert_allclose(sums.response_scatter(), response.T @ response, atol=1e-10)
        for scatter, each in zip(sums.mode_scatters(), features, strict=True):
            np.testing.assert_allclose(scatter, np.einsum("aik,ail->kl", each, each), atol=tolerance)

    def test_merged_parts_equal_the_whole(self, widths, classes):
        features, response, _ = batch(widths, classes)
        parts = [
            SlotSums.of([each[rows] for each in features], response[rows]) for rows in np.split(np.r_[:40], [0, 1, 9])
        ]
        assert_same_sums(reduce(SlotSums.merge, parts), SlotSums.of(features, response))

    def test_weights_equal_repeated_rows(self, widths, classes):
        features, response, weights = batch(widths, classes)
        rows = np.repeat(np.arange(40), weights)
        repeated = SlotSums.of([each[rows] for each in features], response[rows])
        assert_same_sums(SlotSums.of(features, response, weights), repeated)

    def test_new_response_columns_are_zero_columns(self, widths, classes):
        features, response, _ = batch(widths, classes)
        wide = np.zeros((40, 6))
        wide[:, [5, 0, 2, 3]] = response
        assert_same_sums(
            SlotSums.of(features, response).with_response_columns([5, 0, 2, 3], 6), SlotSums.of(features, wide)
        )


def test_sums_of_different_shapes_do_not_merge():
    with pytest.raises(ValueError, match="cannot be merged"):
        SlotSums.of(*batch((4, 5), True)).merge(SlotSums.of(*batch((4, 1), True)))


@pytest.mark.filterwarnings("ignore:GCV chose")
@pytest.mark.parametrize("name", ["matrix", "tensor"])
@pytest.mark.parametrize("criterion", ["eta", "tucker", "cp"])
def test_gcv_equals_the_printed_criterion(name, criterion):
    data = case(name)
    form, stage = ("cp", "eta") if criterion == "eta" else (criterion, "epsilon")
    held = {"eta": data.eta, "epsilon": data.epsilon, stage: None}
    landmark, exact = (data.tune(mode, form, data.sizes(form), method="gcv", **held) for mode in ("landmark", "exact"))
    for tuning in (landmark, exact):
        (chosen,) = (each for each in tuning.candidates if each["chosen"])
        assert chosen["score"] == min(each["score"] for each in tuning.candidates)
        assert (chosen["eta"], chosen["epsilon"]) == (tuning.eta, tuning.epsilon)
    for ours, theirs in list(zip(landmark.candidates, exact.candidates, strict=True))[2::13][:2]:
        if criterion == "eta":
            expected = literal.gcv_eta(data.X, data.y, eta=ours["eta"], rank=data.rank)
        else:
            options = {"eta": data.eta, "epsilon": ours["epsilon"], "rank": data.rank}
            expected = getattr(literal, f"gcv_{form}")(data.X, data.y, data.sizes(form), **options)
        np.testing.assert_allclose([ours["score"], theirs["score"]], expected, rtol=1e-8)


def test_gcv_warns_only_of_a_choice_on_the_edge():
    data = case("classes")
    with pytest.warns(UserWarning, match=r"eta=\(0.0001, 0.0001\), on the edge"):
        data.tune("landmark", "stretched", 2, method="gcv", eta=None, epsilon=None)
    with warnings.catch_warnings(action="error"):
        held = data.tune("landmark", "cp", 2, method="gcv", eta=(1e-4, 1e-4), epsilon=(10.0, 10.0))
    assert (held.eta, held.epsilon, held.candidates) == ((1e-4, 1e-4), (10.0, 10.0), [])


@pytest.mark.filterwarnings("ignore:GCV chose")
def test_gcv_scores_epsilon_on_the_whole_collection():
    data, options = case("classes"), {"method": "gcv", "eta": (0.1, 0.1), "epsilon": None}
    pilot = [each[:9] for each in data.features], data.response[:9], None, data.folds[:9]
    assert tune_paper(*pilot, "cp", 1, sums=data.sums, **options) == data.tune("landmark", "cp", 1, **options)


@pytest.mark.parametrize("mode", ["landmark", "exact"])
@pytest.mark.parametrize(("form", "sizes"), FORMS)
def test_cross_validation_scores_equal_plain_refits(mode, form, sizes):
    data = case("classes")
    tuning = data.tune(mode, form, sizes, method="cv", eta=None, epsilon=None if form == "tucker" else data.epsilon)
    chosen = [each for each in tuning.candidates if each["chosen"]]
    assert [each["stage"] for each in chosen] == ["eta", "epsilon"][: 1 + (form == "tucker")]
    assert chosen[-1]["score"] == min(each["score"] for each in tuning.candidates)
    error = 0
    for train in (data.folds != fold for fold in range(3)):
        sums = SlotSums.of([each[train] for each in data.features], data.response[train])
        directions = solve_paper(sums, form, sizes, eta=tuning.eta, epsilon=tuning.epsilon)
        design = np.column_stack([np.ones(21), predict(data.features, sums.slot_means(), directions)])
        slopes = np.linalg.lstsq(design[train], data.response[train])[0]
        error += ((data.response - design @ slopes)[~train] ** 2).sum()
    assert chosen[-1]["score"] == pytest.approx(error / 21, rel=0.02)


@pytest.mark.filterwarnings("ignore:GCV chose")
@pytest.mark.parametrize("method", ["cv", "gcv"])
def test_tuning_weights_equal_repeated_rows(method):
    features, response, weights = batch((4, 5), classes=False)
    folds, rows = np.arange(40) % 4, np.repeat(np.arange(40), weights)
    options = {"method": method, "eta": None, "epsilon": None}
    ours = tune_paper(features, response, weights, folds, "tucker", None, **options)
    theirs = tune_paper([each[rows] for each in features], response[rows], None, folds[rows], "tucker", None, **options)
    np.testing.assert_allclose(*([each["score"] for each in tuning.candidates] for tuning in (ours, theirs)), rtol=1e-6)


def test_a_single_fold_keeps_the_plain_values():
    tuning = tune_paper(*batch((4, 5), True), np.zeros(40), "tucker", (2, 2), method="cv", eta=None, epsilon=None)
    assert (tuning.eta, tuning.epsilon, tuning.candidates) == ((0.1, 0.1), (0.1, 0.1), [])
